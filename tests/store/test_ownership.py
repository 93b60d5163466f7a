import os

import pytest

from cfs.store.backend.ownership import give_to_owner, make_private

from ..fuse.programs import NOBODY, need_root
from . import disks


@pytest.fixture
def theirs(tmp_path):
    need_root()
    (tmp_path / "store").mkdir()
    os.chown(tmp_path / "store", NOBODY, NOBODY)
    return tmp_path / "store"


def test_files_and_folders_go_to_the_owner_by_path_or_descriptor(theirs):
    (theirs / "packs").mkdir()
    (theirs / "packs/one").touch()
    for name in ("packs", "packs/one", "missing", "packs/one/missing"):
        give_to_owner(theirs, theirs / name)
    with open(theirs / "two", "w") as file:
        give_to_owner(theirs, file.fileno())
    assert [(path.stat().st_uid, path.stat().st_gid) for path in theirs.rglob("*")] == [(NOBODY, NOBODY)] * 3


def test_links_in_a_store_give_away_nothing_outside_it(theirs, tmp_path):
    (tmp_path / "private").mkdir()
    for name in ("one", "two"):
        (tmp_path / "private" / name).touch()
    (theirs / "soft").symlink_to(tmp_path / "private/one")
    (theirs / "packs").symlink_to(tmp_path / "private")
    os.link(tmp_path / "private/two", theirs / "hard")
    for name in ("soft", "packs", "packs/one", "hard"):
        give_to_owner(theirs, theirs / name)
    assert [(tmp_path / "private" / name).stat().st_uid for name in (".", "one", "two")] == [0] * 3


def test_a_disk_that_refuses_owners_and_modes_is_no_error(theirs, tmp_path):
    (theirs / "file").touch()
    theirs.chmod(0o755)
    with disks.view(theirs, tmp_path / "view", "--chown-deny", "--chmod-deny") as view:
        give_to_owner(view, view / "file")
        make_private(view)
    assert ((theirs / "file").stat().st_uid, theirs.stat().st_mode & 0o777) == (0, 0o755)
    make_private(theirs)
    assert theirs.stat().st_mode & 0o777 == 0o700
