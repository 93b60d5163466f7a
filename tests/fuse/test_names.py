"""Names, links and attributes through a mount."""

import errno
import os
import shlex
import socket
import stat
import time

import pytest

from cfs.volume.names import RENAME_EXCHANGE, RENAME_NOREPLACE, RENAME_WHITEOUT

from ..support import CFS
from ..volume.sides import refused, renameat2
from .programs import in_namespace, need_root, sh
from .syscalls import give_name, opened

OLD = 1490219287_999999912


@pytest.mark.parametrize(
    "name", [b"\xff\xfe", "é ü\n\\".encode(), b"n" * 255, b".fuse_hidden0000000200000001"]
)
def test_any_bytes_are_a_name(here, name):
    folder = os.fsencode(here)
    (here / "f").write_text("abc")
    os.rename(folder + b"/f", folder + b"/" + name)
    assert os.listdir(folder) == [name]
    assert (here / os.fsdecode(name)).read_text() == "abc"


def test_name_of_256_bytes_is_too_long(here):
    (here / "f").touch()
    for call in (os.stat, os.mkdir, os.mknod, os.unlink, (here / "f").rename):
        with refused(errno.ENAMETOOLONG):
            call(here / ("n" * 256))
    assert os.pathconf(here, "PC_NAME_MAX") == 255


def test_longest_symlink_comes_back_whole(here):
    os.symlink(target := b"\xff" * 4095, here / "link")
    assert os.readlink(os.fsencode(here / "link")) == target
    assert (here / "link").lstat().st_size == 4095


def test_unlinking_while_listing_thousands_skips_none(here):
    names = {f"file-{number}" for number in range(2000)}
    for name in names:
        os.mknod(here / name)
    seen = []
    for entry in os.scandir(here):
        seen.append(entry.name)
        os.unlink(entry)
    assert sorted(seen) == sorted(names)
    here.rmdir()


def test_rewound_listing_shows_new_names(here):
    folder = os.open(here, os.O_RDONLY)
    try:
        assert os.listdir(folder) == []
        (here / "new").touch()
        assert os.listdir(folder) == ["new"]
    finally:
        os.close(folder)


def test_listing_has_dots_and_true_inode_numbers(here):
    (here / "f").touch()
    assert sh("ls -a", here).split() == [".", "..", "f"]
    assert [entry.inode() for entry in os.scandir(here)] == [(here / "f").stat().st_ino]


def test_write_through_one_link_shows_at_once_through_the_other(here):
    sh("printf abc >f; ln f g", here)
    with open(here / "g", "rb", buffering=0) as reader, open(here / "f", "r+b", buffering=0) as writer:
        assert reader.read() == b"abc"
        writer.write(b"X")
        assert os.pread(reader.fileno(), 9, 0) == b"Xbc"
        writer.write(b"longer")
        assert (here / "g").stat().st_size == 7
        assert os.pread(reader.fileno(), 9, 0) == b"Xlonger"
    assert (here / "f").samefile(here / "g")
    assert (here / "f").stat().st_nlink == 2


@pytest.mark.fusepy_cannot("a file that was open before it was linked has a cache of its own")
def test_file_that_was_open_before_it_was_linked_sees_writes_through_the_link(here):
    (here / "f").write_text("abc")
    with open(here / "f", "rb", buffering=0) as reader:
        reader.read()
        sh("ln f g; printf X | dd of=g conv=notrunc", here)
        assert os.pread(reader.fileno(), 9, 0) == b"Xbc"


def test_appends_through_two_links_all_land(here):
    sh("touch f; ln f g; exec 3>>f 4>>g; echo a >&3; echo b >&4; echo c >&3", here)
    assert (here / "f").read_text() == "a\nb\nc\n"


@pytest.mark.parametrize("removal", ["rm d/f", "touch other; mv other d/f; rm d/f"])
def test_open_unlinked_file_stays_usable_and_does_not_block_rmdir(here, removal):
    (here / "d").mkdir()
    with open(here / "d/f", "w+b", buffering=0) as file:
        file.write(b"abc")
        sh(removal, here)
        assert os.listdir(here / "d") == []
        os.fchmod(file.fileno(), 0o600)
        assert os.fstat(file.fileno()).st_mode == stat.S_IFREG | 0o600
        (here / "d").rmdir()
        file.write(b"def")
        file.truncate(5)
        os.fsync(file.fileno())
        assert os.pread(file.fileno(), 9, 0) == b"abcde"


@pytest.mark.fusepy_cannot("fstat needs a path")
def test_open_file_has_attributes_after_its_folder_is_gone(here):
    assert sh("mkdir d; exec 3>d/f; rm -r d; stat -L -c %h /dev/fd/3", here) == "0\n"


@pytest.mark.fusepy_cannot("fstat needs a path")
def test_removed_working_directory_has_attributes(here):
    assert sh("mkdir d; cd d; rmdir ../d; stat -c %h .", here) == "0\n"


def test_rename_without_replacing_never_replaces(here):
    sh("echo 1 >f; echo 2 >g", here)
    with refused(errno.EEXIST):
        renameat2(here / "f", here / "g", RENAME_NOREPLACE)
    assert sh("mv -n f h; cat g h", here) == "2\n1\n"


@pytest.mark.fusepy_cannot("libfuse 2 has no rename flags")
def test_rename_flags_work(here):
    sh("echo 1 >f; mkdir d", here)
    renameat2(here / "f", here / "g", RENAME_NOREPLACE)
    renameat2(here / "g", here / "d", RENAME_EXCHANGE)
    assert (here / "d").read_text() == "1\n"
    assert (here / "g").is_dir()


def test_rename_flag_that_is_not_supported_gives_einval(shared, here):
    sh("touch f g", here)
    with refused(errno.EINVAL):
        renameat2(
            here / "f",
            here / "g",
            RENAME_EXCHANGE if shared.driver == "fusepy" else RENAME_EXCHANGE | RENAME_WHITEOUT,
        )


def test_fifo_and_socket_carry_data(here, monkeypatch):
    assert sh("mkfifo p; echo through >p & cat p", here) == "through\n"
    monkeypatch.chdir(here)
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as end:
        end.bind("s")
        end.sendto(b"hello", "s")
        assert end.recv(9) == b"hello"
    assert (here / "s").is_socket()


def test_device_nodes_keep_their_numbers_and_work(here):
    need_root()
    sh("mknod zero c 1 5; mknod wide b 4000 1000000", here)
    assert (here / "wide").stat().st_rdev == os.makedev(4000, 1000000)
    assert (here / "wide").is_block_device()
    assert sh("head -c 3 zero", here) == "\0\0\0"


def test_xattrs_are_set_listed_replaced_and_removed(here):
    os.setxattr(here, b"user.\xff", b"", os.XATTR_CREATE)
    os.setxattr(here, "user.big", big := bytes(range(256)) * 256)
    assert sorted(map(os.fsencode, os.listxattr(here))) == [b"user.big", b"user.\xff"]
    assert (os.getxattr(here, b"user.\xff"), os.getxattr(here, "user.big")) == (b"", big)
    with refused(errno.EEXIST):
        os.setxattr(here, "user.big", b"x", os.XATTR_CREATE)
    os.setxattr(here, "user.big", b"x", os.XATTR_REPLACE)
    os.removexattr(here, "user.big")
    for call in (os.getxattr, os.removexattr, lambda *at: os.setxattr(*at, b"x", os.XATTR_REPLACE)):
        with refused(errno.ENODATA):
            call(here, "user.big")


@pytest.mark.parametrize("when", [OLD, 0, -1, -(10**18) - 1, 2**33 * 10**9 + 1])
def test_times_keep_their_nanoseconds(here, when):
    os.utime(here, ns=(when + 1, when))
    assert (here.stat().st_atime_ns, here.stat().st_mtime_ns) == (when + 1, when)


def test_setting_one_time_leaves_the_other(here):
    os.utime(here, ns=(OLD, OLD))
    sh("touch -a .", here)
    assert here.stat().st_mtime_ns == OLD < here.stat().st_atime_ns


@pytest.mark.parametrize(
    ("change", "moves_mtime"),
    [
        ("echo more >>f", True),
        (": >f", True),
        ("truncate -s 9 f", True),
        ("chmod 600 f", False),
        ("ln f g", False),
        ("mv f g; mv g f", False),
        ("setfattr -n user.a f", False),
    ],
)
def test_change_moves_ctime_and_only_a_change_of_content_moves_mtime(here, change, moves_mtime):
    (here / "f").write_text("abc")
    os.utime(here / "f", ns=(OLD, OLD))
    before = (here / "f").stat().st_ctime_ns
    time.sleep(0.02)  # the kernel's clock for files moves in ticks
    sh(change, here)
    after = (here / "f").stat()
    assert after.st_ctime_ns > before
    assert (after.st_mtime_ns != OLD) == moves_mtime


def test_directory_can_be_synced_and_counts_its_subdirectories(here):
    sh("mkdir a b c; mv c a; sync .", here)
    assert (here.stat().st_nlink, (here / "a").stat().st_nlink) == (4, 3)


@pytest.mark.fusepy_cannot("libfuse 2 has no O_TMPFILE")
def test_file_made_with_no_name_can_be_given_one(here):
    with opened(here, os.O_TMPFILE | os.O_WRONLY) as file:
        os.write(file, b"whole")
        assert os.listdir(here) == [] and os.fstat(file).st_nlink == 0
        give_name(file, here / "f")
    assert sh("cat f; stat -c ' %h' f", here) == "whole 1\n"


def test_birth_time_stays_through_changes_and_a_remount(mounter):
    born, changed = sh("touch f; stat -c '%.9W %.9Z' f", mounter.mount()).split()
    assert 0 < float(born) <= float(changed)
    sh("echo 1 >f; touch -d @5 f; mv f g", mounter.point)
    assert sh("stat -c %.9W g", mounter.remount()).strip() == born


def test_volume_can_be_the_upper_layer_of_an_overlay(mounter, tmp_path):
    mounter.require()
    script = f"""
        {shlex.join(CFS)} mount store mnt --no-recompress -o log=log,allow_other
        mkdir lower merged mnt/upper mnt/work; echo a >lower/a; echo b >lower/b
        mount -t overlay overlay -o lowerdir=lower,upperdir=mnt/upper,workdir=mnt/work merged
        echo more >>merged/a; mv merged/b merged/c
        ls merged; cat merged/*; stat -c '%F %t:%T' mnt/upper/b
    """
    assert in_namespace(script, tmp_path).splitlines() == [
        "a",
        "c",
        "a",
        "more",
        "b",
        "character special file 0:0",
    ]
