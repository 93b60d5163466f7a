import pytest

from tools.faulting import Broken, power


@pytest.mark.parametrize("seed", [2, 3])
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
    ],
    ids=["a commit's", "its blocks'", "a new pack's name's", "a mended pack's"],
)
def test_harness_fails_without_a_needed_sync(tmp_path, run, omit):
    with pytest.raises(Broken):
        for seed in range(2, 30):
            run(tmp_path / str(seed), seed, 5, omit)
