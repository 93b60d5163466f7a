"""Listings that are resumed on a new descriptor, as an NFS server does, and file handles."""

import errno
import os

import pytest

from ..volume.sides import refused
from . import syscalls
from .programs import need_root, sh


@pytest.mark.parametrize("count", [20, 300])
@pytest.mark.parametrize("is_listed_between", [False, True], ids=["alone", "beside other listings"])
def test_listing_skips_and_repeats_nothing_while_entries_come_and_go(here, count, is_listed_between):
    names = {f"old{number}" for number in range(count)}
    for name in names:
        (here / name).touch()
    seen, offset = [], 0
    while page := syscalls.list_page(here, offset, size=256):
        offset = page[-1][1]
        for name in names.intersection(name for name, _ in page):
            seen.append(name)
            (here / name).rename(here / f"new{len(seen)}")
        if is_listed_between:
            assert len(os.listdir(here)) == count
    assert sorted(seen) == sorted(names)


def test_listing_resumes_at_a_new_entry_after_an_older_listing_has_ended(here):
    for number in range(600):
        (here / f"old{number}").touch()
    older = syscalls.list_page(here, 0, size=8192)
    for number in range(100):
        (here / f"new{number}").touch()
    offset = next(offset for name, offset in syscalls.list_page(here, 0, 8192) if name.startswith("new"))
    while older:
        older = syscalls.list_page(here, older[-1][1], size=8192)
    assert syscalls.list_page(here, offset)


def test_offsets_outlive_a_remount(each_driver):
    sh("touch {1..50}", each_driver.mount())
    before = syscalls.list_page(each_driver.point, 0, size=4096)[:20]
    assert syscalls.list_page(each_driver.remount(), before[9][1], size=4096)[:10] == before[10:]


def test_file_handles_outlive_a_remount_and_a_move_but_not_their_file(mounter):
    need_root()
    point = mounter.mount()
    sh("mkdir -p a/b; echo hello >a/b/file; touch gone", point)
    file, folder, gone = (syscalls.handle_of(point / name) for name in ("a/b/file", "a/b", "gone"))
    sh("mv a z; rm gone; touch other", point)
    mounter.remount()
    with open(syscalls.open_handle(point, file)) as reopened:
        assert reopened.read() == "hello\n"
    descriptor = syscalls.open_handle(point, folder)
    assert os.readlink(f"/proc/self/fd/{descriptor}") == f"{point}/z/b"
    os.close(descriptor)
    with refused(errno.ESTALE):
        syscalls.open_handle(point, gone)


def test_handle_of_a_file_that_a_crash_undid_opens_no_other_file(mounter):
    need_root()
    point = mounter.mount()
    mounter.unmount()
    sh("cp -a store before", mounter.folder)
    (mounter.mount() / "lost").touch()
    handle = syscalls.handle_of(point / "lost")
    mounter.unmount()
    (mounter.mount(store=mounter.folder / "before") / "other").touch()
    with refused(errno.ESTALE):
        syscalls.open_handle(point, handle)
