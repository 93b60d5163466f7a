import pytest

from tools.faulting import Broken, backups, parity, power, upgrade


@pytest.mark.parametrize("seed", [2, pytest.param(3, marks=pytest.mark.once)])
def test_power_cut_keeps_all_that_was_fsynced(tmp_path, seed):
    assert power.during_work(tmp_path, seed, states=20) == {"work": 20, "recovery": 5}


@pytest.mark.parametrize("seed", range(2), ids=["index", "no index"])
def test_repair_can_be_cut_off_and_run_again(tmp_path, seed):
    assert power.during_repair(tmp_path, seed, states=5)["repair"] == 5


@pytest.mark.parametrize(
    ("run", "omit"),
    [
        (power.during_work, ("sync", "sync_entry")),
        (power.during_work, ("sync", "append_entry")),
        (power.during_work, ("sync_names", "_sync")),
        (power.during_repair, ("sync", "replace")),
        (backups.during_backup, ("sync", "_write_manifest")),
        (parity.during_upkeep, ("sync", "_seal")),
    ],
    ids=[
        "a commit's",
        "its blocks'",
        "a new pack's name's",
        "a mended pack's",
        "a backup's manifest's",
        "a seal's",
    ],
)
def test_harness_fails_without_a_needed_sync(tmp_path, run, omit):
    with pytest.raises(Broken):
        for seed in range(2, 30):
            run(tmp_path / str(seed), seed, 5, omit)


@pytest.mark.parametrize("seed", range(2), ids=["closed", "crashed"])
def test_power_cut_during_an_upgrade_loses_nothing(tmp_path, seed):
    assert upgrade.during_upgrade(tmp_path, seed, states=4).total() == 4


def test_power_cut_leaves_the_old_backup_or_the_new(tmp_path):
    assert backups.during_backup(tmp_path, seed=0, states=15).total() == 15


def test_upkeep_never_leaves_sealed_data_without_parity(tmp_path):
    assert parity.during_upkeep(tmp_path, seed=0, states=15)["parity"] == 15
