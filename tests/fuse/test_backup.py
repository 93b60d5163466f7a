"""The commands of docs/backup.md."""

import re
import shutil

import pytest

from ..support import cfs, get, noise, open_volume, put, text
from .programs import need, sh

BIG = noise(8_000_000)


def back_up(folder):
    """Return how many bytes moved."""
    need("rsync")
    report = sh("rsync -a --delete-after --mkpath --stats store/packs/ backup/packs/", folder)
    return int(re.search(r"Total transferred file size: ([\d,]+)", report)[1].replace(",", ""))


def test_little_moves_after_a_small_change_and_the_packs_alone_restore_the_volume(mounter, tmp_path):
    (mounter.mount() / "big").write_bytes(BIG)
    mounter.unmount()
    assert back_up(tmp_path) > len(BIG)
    sh("printf X | dd of=big conv=notrunc; echo new >small", mounter.mount())
    mounter.unmount()
    assert back_up(tmp_path) < len(BIG) / 20
    shutil.rmtree(mounter.store)
    point = mounter.mount(store=tmp_path / "backup")
    assert (point / "big").read_bytes() == b"X" + BIG[1:]
    assert (point / "small").read_text() == "new\n"
    mounter.unmount()
    cfs("fsck", tmp_path / "backup")


@pytest.mark.parametrize("compacted", [False, True])
def test_copy_of_an_open_store_holds_what_was_synced(store, tmp_path, compacted):
    with open_volume(store) as volume:
        for seed in range(2):
            put(volume, "f", text(90_000, seed))
            volume.fsync()
            if compacted:
                volume.store.compact()
            back_up(tmp_path)
    with open_volume(tmp_path / "backup") as volume:
        assert get(volume, "f") == text(90_000, 1)
