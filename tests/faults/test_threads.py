import pytest

from tools.faulting import threads

from ..fuse.programs import need_root

pytestmark = pytest.mark.once


def test_writers_upkeep_fsck_and_backup_at_once_survive_power_cuts(tmp_path):
    counts = threads.all_at_once(tmp_path, seed=0, changes=300)
    assert (counts["changes"], counts["power cuts"]) == (300, 3)


def test_writers_upkeep_fsck_and_backup_at_once_survive_a_disk_that_fills(tmp_path):
    need_root()
    counts = threads.all_at_once(tmp_path, seed=1, changes=400)
    assert counts["changes"] + counts["refused"] == 400
