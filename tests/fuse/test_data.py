"""File contents through a mount."""

import errno
import fcntl
import mmap
import os
import struct

import pytest

from ..support import noise, text, wait_until
from ..volume.sides import refused
from .programs import need, sh
from .syscalls import PUNCH_HOLE, ZERO_RANGE, fallocate, opened

BLOCK = 128 << 10


def stored(path):
    """Return a file's bytes from the volume, not from the kernel's cache."""
    with open(path, "rb") as file:
        os.fsync(file.fileno())
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        return file.read()


def test_overwriting_leaves_only_the_new_bytes(here):
    sh("printf abc >f; printf 1 >f", here)
    assert stored(here / "f") == b"1"


def test_appending_leaves_both_lines(here):
    sh("echo a >f; echo b >>f", here)
    assert stored(here / "f") == b"a\nb\n"


def test_appenders_side_by_side_lose_no_line(here):
    sh("for w in a b c; do (for n in $(seq 100); do echo $w$n >>f; done) & done; wait", here)
    assert sorted(stored(here / "f").decode().split()) == sorted(
        f"{w}{n + 1}" for w in "abc" for n in range(100)
    )


def test_write_only_file_takes_a_write_into_a_page_that_is_not_cached(here):
    (here / "f").write_bytes(data := text(9000))
    stored(here / "f")
    sh("dd if=f iflag=nocache count=0; printf X | dd of=f bs=1 seek=5000 conv=notrunc", here)
    assert stored(here / "f") == data[:5000] + b"X" + data[5001:]


@pytest.mark.parametrize("kept", [0, 5, BLOCK, BLOCK + 4097])
def test_truncating_down_and_up_exposes_only_zeros(here, kept):
    (here / "f").write_bytes(data := noise(3 * BLOCK))
    os.truncate(here / "f", kept)
    os.truncate(here / "f", len(data))
    assert stored(here / "f") == data[:kept].ljust(len(data), b"\0")


def test_sparse_file_of_a_terabyte_takes_next_to_nothing(here):
    with open(here / "f", "w+b", buffering=0) as file:
        os.pwrite(file.fileno(), b"end", 1 << 40)
        os.fsync(file.fileno())
        assert os.pread(file.fileno(), 9, (1 << 40) - 2) == b"\0\0end"
    assert 0 < (here / "f").stat().st_blocks <= BLOCK // 512


def test_st_blocks_shows_the_stored_size(here):
    (here / "f").write_bytes(text(1000) * 1000)
    stored(here / "f")
    wait_until(lambda: 0 < (here / "f").stat().st_blocks * 512 < 100_000, "st_blocks shrinks")


def test_st_blocks_of_one_hole_is_zero_except_while_a_mapping_may_hold_data(here):
    assert sh("truncate -s 1M f; stat -c %b f", here) == "0\n"
    with opened(here / "f", os.O_RDWR):
        assert (here / "f").stat().st_blocks
    wait_until(lambda: not (here / "f").stat().st_blocks, "it is zero again")


def test_seeking_for_data_and_holes_hides_no_data(here):
    with open(here / "f", "w+b", buffering=0) as file:
        os.pwrite(file.fileno(), b"x", 4 * BLOCK)
        assert file.seek(0, os.SEEK_DATA) <= 4 * BLOCK
        assert file.seek(4 * BLOCK, os.SEEK_HOLE) == 4 * BLOCK + 1


def test_writes_through_a_mapping_are_stored_even_after_the_close(here):
    (here / "f").write_bytes(data := text(2 * BLOCK))
    with open(here / "f", "r+b") as file:
        mapping = mmap.mmap(file.fileno(), 0)
    with mapping:
        assert mapping[:] == data
        mapping[BLOCK - 2 : BLOCK + 2] = b"WXYZ"
    assert stored(here / "f") == data[: BLOCK - 2] + b"WXYZ" + data[BLOCK + 2 :]


@pytest.mark.fusepy_cannot("a file with several links bypasses the kernel's cache")
def test_file_with_two_links_can_be_mapped_shared(here):
    sh("printf abc >f; ln f g", here)
    with open(here / "f", "r+b") as file, mmap.mmap(file.fileno(), 0) as mapping:
        mapping[:1] = b"X"
    assert stored(here / "g") == b"Xbc"


def test_program_on_the_volume_runs_even_with_two_links(here):
    assert sh("cp /bin/bash a; ./a -c 'echo 1'; ln a b; ./b -c 'echo 2'", here) == "1\n2\n"


def test_direct_io_agrees_with_cached_io(here):
    (here / "f").write_bytes(data := text(3 * BLOCK))
    sh("dd if=f of=g iflag=direct oflag=direct bs=64k", here)
    sh("dd if=/dev/zero of=f oflag=direct conv=notrunc bs=4k count=1", here)
    assert (here / "g").read_bytes() == data
    assert (here / "f").read_bytes() == bytes(4096) + data[4096:]


def test_posix_fallocate_extends_a_file_and_keeps_its_bytes(here):
    with open(here / "f", "w+b", buffering=0) as file:
        file.write(b"abc")
        os.posix_fallocate(file.fileno(), 0, 3 * BLOCK)
    assert stored(here / "f") == b"abc".ljust(3 * BLOCK, b"\0")


@pytest.mark.parametrize("mode", [PUNCH_HOLE, ZERO_RANGE])
def test_zeroing_a_range_leaves_the_rest(here, mode):
    (here / "f").write_bytes(data := text(4 * BLOCK))
    with opened(here / "f", os.O_WRONLY) as file:
        fallocate(file, mode, 1000, 2 * BLOCK)
    assert stored(here / "f") == data[:1000] + bytes(2 * BLOCK) + data[1000 + 2 * BLOCK :]


@pytest.mark.fusepy_cannot("libfuse 2 has no lseek")
def test_seeking_finds_holes_and_the_data_that_is_only_in_a_buffer_or_a_mapping(here):
    with opened(here / "f", os.O_CREAT | os.O_RDWR) as file:
        os.ftruncate(file, 9 * BLOCK)
        os.pwrite(file, b"x", 2 * BLOCK)
        with mmap.mmap(file, 0) as mapping:
            mapping[3 * BLOCK] = mapping[6 * BLOCK] = 1
            assert os.lseek(file, 0, os.SEEK_DATA) == 2 * BLOCK
            assert 3 * BLOCK < os.lseek(file, 3 * BLOCK, os.SEEK_HOLE) <= 4 * BLOCK
            assert os.lseek(file, 4 * BLOCK, os.SEEK_DATA) == 6 * BLOCK
            with refused(errno.ENXIO):
                os.lseek(file, 7 * BLOCK, os.SEEK_DATA)


def test_mapping_sets_the_mtime_but_not_over_one_that_was_set_after_it(here):
    sh("printf abc >f; touch -d @5 f", here)
    with opened(here / "f", os.O_RDWR) as file, mmap.mmap(file, 0) as mapping:
        mapping[0] = 1
        mapping.flush()
        assert os.fstat(file).st_mtime > 5
        mapping[1] = 2
        os.utime(file, (7, 7))
    assert (stored(here / "f"), (here / "f").stat().st_mtime) == (b"\1\2c", 7)


def test_cached_read_sees_an_asynchronous_direct_write_once_it_has_completed(here):
    need("fio")
    (here / "f").write_bytes(bytes(8 * BLOCK))
    job = "fio --name=job --filename=f --rw=write --bs=64k --direct=1 --ioengine=libaio --iodepth=8"
    # A reader keeps filling the cache while the writes are under way.
    script = f"""
        while cat f >/dev/null; do :; done & trap "kill $!" EXIT
        for pattern in 1 2 3; do
            {job} --buffer_pattern=$pattern >/dev/null
            cmp f <(dd if=f iflag=direct bs=1M status=none)
        done
    """
    assert sh(script, here) == ""


def test_copy_within_a_volume_shares_blocks_without_reading_them(mounter):
    sh("seq 999999 >f; sync f; cp f g", mounter.mount("-o", "debug"))
    trace = mounter.log.read_text()
    assert "COPY_FILE_RANGE" in trace and "READ " not in trace
    assert sh("cmp f g", mounter.point) == ""
    status = (mounter.point / "f").stat()
    assert status.st_blocks * 512 < status.st_size


def test_copy_file_range_copies(here):
    (here / "f").write_bytes(data := text(2 * BLOCK))
    with open(here / "f", "rb") as source, open(here / "g", "wb") as target:
        assert os.copy_file_range(source.fileno(), target.fileno(), BLOCK, 7, 3) == BLOCK
    assert stored(here / "g") == bytes(3) + data[7 : 7 + BLOCK]


def lock_range(file):
    fcntl.fcntl(file, fcntl.F_OFD_SETLK, struct.pack("hhqqi4x", fcntl.F_WRLCK, 0, 0, 10, 0))


def lock_whole(file):
    fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


@pytest.mark.parametrize("lock", [lock_range, lock_whole])
@pytest.mark.parametrize(
    "other", ["f", pytest.param("link", marks=pytest.mark.fusepy_cannot("each link has its own locks"))]
)
def test_lock_keeps_others_out_until_it_is_closed(here, lock, other):
    sh("touch f; ln f link", here)
    with open(here / other, "r+b") as second:
        with open(here / "f", "r+b") as first:
            lock(first)
            with refused(errno.EAGAIN):
                lock(second)
        lock(second)
