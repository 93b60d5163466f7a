import errno
import functools
import itertools

import pytest

from cfs.store.backend.folder import Folder

from ..store.stores import copy_of, kinds, open_volume, tree_at
from ..support import get, noise, put

OLD, NEW = noise(5_000, 1), noise(70_000, 2)


class Trouble:
    """Fails one call of a disk's method: the `nth` once it is armed."""

    def __init__(self, method, code, nth):
        self.method, self.code, self.left = method, code, nth
        self.armed = self.struck = False

    def make_backend(self, store):
        disk = Folder(store)
        real = getattr(disk, self.method)

        def failing(*arguments):
            self.left -= self.armed
            if self.left or self.struck:
                return real(*arguments)
            self.struck = True
            if self.method == "write":
                real(*arguments[:2], [b"".join(arguments[2])[:20]])
            raise OSError(self.code, "the disk failed")

        setattr(disk, self.method, failing)
        return disk


@pytest.mark.parametrize(
    ("method", "code"),
    [
        ("write", errno.EIO),
        ("sync", errno.EIO),
        ("sync", errno.ENOSPC),
        ("sync_names", errno.EIO),
        ("create", errno.EROFS),
    ],
)
def test_after_a_failure_fsync_never_claims_success(store, method, code):
    for nth in itertools.count(1):
        trouble, path = Trouble(method, code, nth), copy_of(store)
        volume = open_volume(path, trouble.make_backend)
        put(volume, "old", OLD)
        volume.fsync()
        trouble.armed = True
        try:
            put(volume, "new", NEW)
            volume.fsync()
        except OSError as error:
            assert error.errno == errno.EIO
        else:
            assert not trouble.struck and nth > 1
            volume.store.abandon()
            return
        assert get(volume, "old") == OLD
        for action in (
            volume.fsync,
            volume.fsync,
            functools.partial(put, volume, "more", b"x"),
            volume.close,
        ):
            with pytest.raises(OSError, match="backing disk failed"):
                action()
        open_volume(path).close()
        assert b"".join(tree_at(path)[b"old"].blocks) == OLD and not kinds(path)


def test_write_that_finds_the_disk_full_for_a_moment_loses_nothing(store):
    for nth in itertools.count(1):
        trouble, path = Trouble("write", errno.ENOSPC, nth), copy_of(store)
        trouble.armed = True
        with open_volume(path, trouble.make_backend) as volume:
            put(volume, "new", NEW)
        assert b"".join(tree_at(path)[b"new"].blocks) == NEW and not kinds(path)
        if not trouble.struck:
            assert nth > 5  # headers, blocks, the journal entry, its copy, and seals
            return
