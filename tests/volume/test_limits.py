"""Each limit in docs/mounting.md, and the errno beyond it."""

import errno
import stat

import pytest

from cfs.store.model import POLICY_XATTR, ROOT
from cfs.store.store import Mode

from ..support import ME, get, open_volume, put
from .sides import refused

LARGEST = 2**63 - 1


def test_largest_file_can_be_written_and_read_after_a_remount(store):
    with open_volume(store) as volume:
        ino = put(volume, "f", b"")
        volume.data.write(ino, LARGEST - 1, b"x")
        with refused(errno.EFBIG):
            volume.data.write(ino, LARGEST, b"x")
        with refused(errno.EFBIG):
            volume.attributes.set(ino, size=LARGEST + 1)
        with refused(errno.EINVAL):
            volume.attributes.set(ino, size=-1)
    with open_volume(store, rebuild=True) as volume:
        assert volume.data.read(ino, LARGEST - 2, 9) == b"\0x"
        assert volume.stored.sectors(volume.attributes.get(ino)) == 1


@pytest.mark.parametrize(
    ("name", "code"),
    [
        (b"n" * 256, errno.ENAMETOOLONG),
        (b"..", errno.EEXIST),
        (b"", errno.EINVAL),
        (b"a/b", errno.EINVAL),
        (b"a\0", errno.EINVAL),
    ],
)
def test_what_is_no_name_is_refused(volume, name, code):
    with refused(code):
        volume.names.make(ROOT, name, stat.S_IFREG, ME)
    assert not volume.names.list(ROOT).entries


def test_symlink_target_has_at_most_4095_bytes(volume):
    assert volume.names.make(ROOT, b"a", stat.S_IFLNK, ME, target=b"t" * 4095).size == 4095
    with refused(errno.ENAMETOOLONG):
        volume.names.make(ROOT, b"b", stat.S_IFLNK, ME, target=b"t" * 4096)


@pytest.mark.parametrize(
    ("name", "value", "code"),
    [
        (b"user." + b"n" * 251, b"", errno.ERANGE),
        (b"user.a", bytes(65537), errno.E2BIG),
        (b"system.nfs4_acl", b"", errno.EOPNOTSUPP),
        (b"system.posix_acl_access", b"nonsense", errno.EINVAL),
        (POLICY_XATTR, b"no-such-codec", errno.EINVAL),
    ],
    ids=["long name", "long value", "namespace", "ACL", "policy"],
)
def test_xattr_beyond_a_limit_is_refused(volume, name, value, code):
    with refused(code):
        volume.attributes.set_xattr(ROOT, name, value)
    assert volume.attributes.xattrs(ROOT) == {}


def test_xattr_names_stop_where_the_kernel_could_no_longer_list_them(volume):
    for number in range(256):
        volume.attributes.set_xattr(ROOT, b"user.%0250d" % number, b"")
    with refused(errno.ENOSPC):
        volume.attributes.set_xattr(ROOT, b"user.a", b"")


def test_time_beyond_the_range_is_stored_as_the_nearest(store):
    with open_volume(store) as volume:
        volume.attributes.set(ROOT, atime=-(10**20), mtime=10**20)
    with open_volume(store, rebuild=True) as volume:
        root = volume.attributes.get(ROOT)
        assert (root.atime, root.mtime) == (-LARGEST, LARGEST)


def test_read_only_volume_refuses_every_change(store):
    with open_volume(store) as volume:
        ino = put(volume, "f", b"abc")
    with open_volume(store, mode=Mode.READ) as volume:
        for change in (
            lambda: volume.data.write(ino, 0, b"x"),
            lambda: volume.handles.open(ino, writing=True),
            lambda: volume.attributes.set(ino, mode=0),
            lambda: volume.attributes.set_xattr(ino, b"user.a", b""),
            lambda: volume.names.make(ROOT, b"g", stat.S_IFREG, ME),
            lambda: volume.names.link(ino, ROOT, b"g"),
            lambda: volume.names.rename(ROOT, b"f", ROOT, b"g"),
            lambda: volume.names.unlink(ROOT, b"f"),
        ):
            with refused(errno.EROFS):
                change()
        assert get(volume, "f") == b"abc"
