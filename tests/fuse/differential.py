"""Random system calls, made on a mount and on the backing disk. Results, errnos and trees must agree.

The mount goes first. If its disk is full it may refuse a call or do part of a write, and then the backing disk
does just as much: so whatever was accepted must be there, and whatever was refused must have left no trace.

For a longer run than the tests': DIFFERENTIAL_SEEDS=200 pytest tests/fuse/test_differential.py
"""

import contextlib
import errno
import mmap
import os
import random
import stat
import zlib

from cfs.volume import acl

from ..support import noise, text
from ..volume.sides import OLD_TIMES, renameat2
from . import syscalls
from .syscalls import KEEP_SIZE, PUNCH_HOLE, ZERO_RANGE

PAGE = mmap.PAGESIZE
USERS = [(0, 0)] * 5 + [(77, 77), (78, 77), (78, 79)]
MODES = [0o777, 0o777, 0o755, 0o666, 0o640, 0o600, 0o6777, 0o2767, 0o2777, 0o4766, 0o1777]
_MOST_OPEN = 6


class Side:
    """A folder, and the files that are open and mapped in it. Its methods are the calls that are compared."""

    def __init__(self, root):
        self.root = root
        self.files = {}
        self.mappings = {}
        self.handles = {}
        self.enter()

    def enter(self):
        """Paths start at a descriptor, since other users may not pass through the folders above."""
        self._root = os.open(self.root, os.O_RDONLY)

    def leave(self):
        for slot in list(self.files):
            self.close(slot)
        os.close(self._root)

    def at(self, path):
        return f"/proc/self/fd/{self._root}/{path}"

    def open(self, slot, path, flags, mode):
        descriptor = os.open(self.at(path), flags | os.O_NONBLOCK, mode)
        if stat.S_ISREG(os.fstat(descriptor).st_mode):
            self.files[slot] = descriptor
        else:
            os.close(descriptor)

    def close(self, slot):
        if slot in self.mappings:
            self.mappings.pop(slot).close()
        os.close(self.files.pop(slot))

    def write(self, slot, offset, data):
        with mmap.mmap(-1, len(data)) as aligned:
            aligned[:] = data
            return os.pwrite(self.files[slot], aligned, offset)

    def read(self, slot, offset, size):
        with mmap.mmap(-1, size) as aligned:
            return aligned[: os.preadv(self.files[slot], [aligned], offset)]

    def write_mapped(self, slot, offset, data):
        """The mapping stays, with its pages dirty."""
        size = os.fstat(self.files[slot]).st_size
        if offset < size:
            if len(self.mappings.get(slot, b"")) != size:
                self.mappings[slot] = mmap.mmap(self.files[slot], size)
            self.mappings[slot][offset : offset + len(data)] = data[: size - offset]

    def truncate(self, slot, size):
        os.ftruncate(self.files[slot], size)

    def fallocate(self, slot, mode, offset, length):
        syscalls.fallocate(self.files[slot], mode, offset, length)

    def copy(self, source, source_offset, target, target_offset, length):
        done = 0
        while done < length:
            try:
                count = os.copy_file_range(
                    self.files[source],
                    self.files[target],
                    length - done,
                    source_offset + done,
                    target_offset + done,
                )
            except OSError as error:
                if not done or error.errno != errno.ENOSPC:
                    raise
                break
            if not count or source == target:
                return done + count
            done += count
        return done

    def seek(self, slot, offset):
        """Where holes lie is a filesystem's own affair, but they must hide no data."""
        descriptor = self.files[slot]
        size, hole = os.fstat(descriptor).st_size, os.lseek(descriptor, offset, os.SEEK_HOLE)
        try:
            data = os.lseek(descriptor, hole, os.SEEK_DATA)
        except OSError as error:
            assert error.errno == errno.ENXIO
            data = size
        assert offset <= hole <= data <= size
        with syscalls.acting_as(0, 0), syscalls.opened(f"/proc/self/fd/{descriptor}") as reader:
            return any(os.pread(reader, data - hole, hole))

    def sync(self, slot, evict):
        os.fsync(self.files[slot])
        if evict:
            os.posix_fadvise(self.files[slot], 0, 0, os.POSIX_FADV_DONTNEED)

    def fstat(self, slot):
        return _attributes(os.fstat(self.files[slot]))

    def give_name(self, slot, path):
        syscalls.give_name(self.files[slot], self.at(path))

    def mkdir(self, path, mode):
        os.mkdir(self.at(path), mode)

    def mknod(self, path, mode):
        os.mknod(self.at(path), mode, os.makedev(4095, 70000))

    def symlink(self, path):
        os.symlink("nowhere/at all", self.at(path))

    def link(self, old, new):
        os.link(self.at(old), self.at(new), follow_symlinks=False)

    def rename(self, old, new, flags):
        renameat2(self.at(old), self.at(new), flags)

    def unlink(self, path):
        os.unlink(self.at(path))

    def rmdir(self, path):
        os.rmdir(self.at(path))

    def chmod(self, path, mode):
        os.chmod(self.at(path), mode)

    def chown(self, path, uid, gid):
        os.lchown(self.at(path), uid, gid)

    def utime(self, path, time):
        self._sync_mappings()  # ext4 doesn't notice a change to a page that is already dirty
        os.utime(self.at(path), ns=(time, time), follow_symlinks=False)

    def set_xattr(self, path, name, value, flags):
        os.setxattr(self.at(path), name, value, flags, follow_symlinks=False)

    def remove_xattr(self, path, name):
        os.removexattr(self.at(path), name, follow_symlinks=False)

    def list(self, path):
        names, offset = [], 0
        while page := syscalls.list_page(self.at(f"{path}/."), offset, size=64):
            names += [name for name, _ in page]
            offset = page[-1][1]
        return sorted(names)

    def keep_handle(self, slot, path):
        self.handles[slot] = syscalls.handle_of(self.at(path))

    def use_handle(self, slot):
        if slot in self.handles:
            descriptor = syscalls.open_handle(self.root, self.handles[slot], os.O_PATH)
            status = os.fstat(descriptor)
            os.close(descriptor)
            if not status.st_nlink:  # how long such a file can be reached is not defined
                raise OSError(errno.ESTALE, "unlinked")
            return _attributes(status)

    def tree(self):
        self._sync_mappings()
        found, first_names = {}, {}
        for path in [self.root, *sorted(self.root.rglob("*"))]:
            status, name = path.lstat(), os.fspath(path.relative_to(self.root))
            names = os.listxattr(path, follow_symlinks=False)
            found[name] = (
                _attributes(status),
                min(status.st_mtime_ns, OLD_TIMES),
                first_names.setdefault(status.st_ino, name),
                {key: os.getxattr(path, key, follow_symlinks=False) for key in names},
                stat.S_ISREG(status.st_mode) and zlib.crc32(path.read_bytes()),
            )
        return found

    def _sync_mappings(self):
        for slot in self.mappings:
            os.fsync(self.files[slot])


def _attributes(status):
    size = None if stat.S_ISDIR(status.st_mode) else status.st_size
    return oct(status.st_mode), status.st_uid, status.st_gid, status.st_nlink, status.st_rdev, size


def _outcome(side, user, call, arguments):
    try:
        with syscalls.acting_as(*user):
            return getattr(side, call)(*arguments)
    except OSError as error:
        return errno.errorcode[error.errno]


class Comparison:
    """Files grow to about `reach` bytes. With `may_fill`, the mount may answer ENOSPC."""

    def __init__(self, mounted, plain, seed, reach, may_fill=False):
        for root in (mounted, plain):
            root.mkdir()
            root.chmod(0o777)
        self.ours, self.theirs = Side(mounted), Side(plain)
        self._rng = random.Random(seed)
        self._reach = reach
        self._may_fill = may_fill
        self._flags = {}
        self._ctimes = {}
        self.history = []
        self.refusals = 0

    def run(self, steps):
        for _ in range(steps):
            self._step()
        self.compare_trees()

    def compare_trees(self):
        ours, theirs = self.ours.tree(), self.theirs.tree()
        differences = {
            path: (ours.get(path), theirs.get(path))
            for path in ours | theirs
            if ours.get(path) != theirs.get(path)
        }
        assert not differences, f"{self._story()}\nThe trees differ: {differences!r:.2000}"
        for path in self.ours.root.rglob("*"):
            status = path.lstat()
            assert status.st_ctime_ns >= self._ctimes.get(status.st_ino, 0), self._story()
            self._ctimes[status.st_ino] = status.st_ctime_ns

    @contextlib.contextmanager
    def closed(self):
        """Nothing is open meanwhile, so the volume can be mounted again."""
        self.close()
        yield
        self.ours.enter()
        self.theirs.enter()

    def close(self):
        self.ours.leave()
        self.theirs.leave()

    def _story(self):
        return "\n".join(self.history[-60:])

    def _both(self, call, *arguments, user=(0, 0)):
        ours = _outcome(self.ours, user, call, arguments)
        shown = [len(value) if isinstance(value, bytes) else value for value in (*arguments, ours)]
        self.history.append(f"as {user}: {call}{tuple(shown[:-1])} -> {shown[-1]}")
        if self._may_fill and ours == "ENOSPC":
            self.refusals += 1
            return ours
        if call == "write" and self._may_fill and isinstance(ours, int):
            arguments = (*arguments[:-1], arguments[-1][:ours])
        if (
            call == "copy"
            and (self._may_fill or arguments[0] == arguments[2])
            and isinstance(ours, int)
            and ours
        ):
            arguments = (*arguments[:-1], ours)  # it may do less than was asked
        theirs = _outcome(self.theirs, user, call, arguments)
        assert ours == theirs, f"{self._story()}, but the backing disk gives {theirs!r:.200}"
        return ours

    def _step(self):
        rng = self._rng
        # The kernel takes setuid from a file before it asks for room, so only root writes to a full disk.
        user = (0, 0) if self._may_fill else rng.choice(USERS)
        slot = rng.randrange(_MOST_OPEN)
        if rng.random() < 0.4:
            call, *arguments = self._call_by_path(user)
            self._both(call, *arguments, user=user)
        elif slot in self.ours.files:
            self._use_file(slot, user)
        else:
            self._open(slot, user)

    def _path(self, names="abcdfgh"):
        """Files are made under other names than the rest, so that most opens succeed."""
        folders = self._rng.choices("ab", k=self._rng.choice([0, 0, 0, 1, 1, 2]))
        return "/".join([*folders, self._rng.choice(names)])

    def _amount(self, unit=1):
        rng = self._rng
        amount = rng.randrange(rng.choice([100, 3 * PAGE, self._reach // 4, self._reach]))
        unit = max(unit, rng.choice([1, 1, PAGE, self._reach // 8]))
        return amount - amount % unit

    def _data(self, unit):
        size, seed = (
            self._amount(unit) + unit,
            self._rng.randrange(4 if self._rng.random() < 0.2 else 1 << 30),
        )
        kinds = [noise] * 6 if self._may_fill else [noise, text]
        return self._rng.choice([*kinds, lambda size, _: bytes(size)])(size, seed).ljust(size, b".")

    def _open(self, slot, user):
        rng = self._rng
        flags = rng.choice([os.O_RDWR] * 4 + [os.O_WRONLY] * 2 + [os.O_RDONLY])
        flags |= rng.choice([0] * 5 + [os.O_APPEND, os.O_DIRECT, os.O_TRUNC, os.O_EXCL, os.O_SYNC])
        path, kind = (
            (rng.choice(".a"), os.O_TMPFILE) if rng.random() < 0.15 else (self._path("fghi"), os.O_CREAT)
        )
        self._flags[slot] = flags
        self._both("open", slot, path, flags | kind, rng.choice(MODES), user=user)

    def _use_file(self, slot, user):
        rng, flags = self._rng, self._flags[slot]
        unit = PAGE if flags & os.O_DIRECT else 1
        offset, length = self._amount(unit), self._amount(unit) + unit
        call = rng.choice(["write"] * 5 + ["read", "fallocate", "copy", "map", "seek"] * 2 + ["other"] * 4)
        if call == "write":
            self._both("write", slot, offset, self._data(unit), user=user)
        elif call == "read":
            self._both("read", slot, offset, length, user=user)
        elif call == "fallocate":
            mode = rng.choice([0, KEEP_SIZE, PUNCH_HOLE, ZERO_RANGE, ZERO_RANGE | KEEP_SIZE])
            # Whether a hole beyond the end changes the file's times differs among versions of ext4.
            if mode != PUNCH_HOLE or offset < os.fstat(self.ours.files[slot]).st_size:
                self._both("fallocate", slot, mode, offset, length, user=user)
        elif call == "copy":
            source = rng.choice(list(self.ours.files))
            if not (flags | self._flags[source]) & os.O_DIRECT:
                self._both("copy", source, self._amount(), slot, offset, length, user=user)
        elif call == "map" and flags & (os.O_ACCMODE | os.O_APPEND) == os.O_RDWR:
            self._write_mapped(slot, offset, self._data(1))
        elif call == "seek":
            self._both("seek", slot, offset)
        else:
            others = [("close",), ("close",), ("fstat",), ("truncate", offset), ("sync", rng.random() < 0.7)]
            call, *arguments = rng.choice([*others, ("give_name", self._path())])
            self._both(call, slot, *arguments, user=user)

    def _write_mapped(self, slot, offset, data):
        if not self._may_fill:
            self._both("write_mapped", slot, offset, data)
        # As a careful program does: only `fallocate` holds room for a mapping, and only for one write of each page.
        elif not self._both("fallocate", slot, KEEP_SIZE, offset - offset % PAGE, len(data) + 2 * PAGE):
            self._both("write_mapped", slot, offset, data)
            assert not self._both("sync", slot, False), self._story()

    def _call_by_path(self, user):
        rng, path = self._rng, self._path()
        xattr = rng.choice(["user.a", "user.b", "trusted.a", *map(os.fsdecode, acl.NAMES)])
        is_acl = xattr.startswith("system.")
        owners = [(77, 77), (78, -1), (-1, 79), (-1, 77), (0, 0)]
        return rng.choice(
            [
                *[("mkdir", self._path("abc"), rng.choice(MODES))] * 2,
                (
                    "mknod",
                    self._path("cd"),
                    rng.choice([stat.S_IFREG, stat.S_IFIFO, stat.S_IFSOCK]) | rng.choice(MODES),
                ),
                ("symlink", self._path("cd")),
                ("link", path, self._path()),
                *[("rename", path, self._path(), rng.choice([0, 0, 1, 2, 4, 5, 6]))] * 2,
                *[("unlink", path)] * 2,
                ("rmdir", path),
                ("chmod", path, rng.choice(MODES)),
                ("chown", path, *rng.choice(owners)),
                ("utime", path, rng.randrange(-(10**18), OLD_TIMES)),
                *[
                    (
                        "set_xattr",
                        path,
                        xattr,
                        self._acl() if is_acl else b"v" * rng.randrange(99),
                        rng.randrange(3),
                    )
                ]
                * 3,
                ("remove_xattr", path, xattr),
                ("list", path),
                ("keep_handle", rng.randrange(3), path),
                ("use_handle", rng.randrange(3)),
            ]
        )

    def _acl(self):
        rng = self._rng
        named = [(acl.NAMED_USER, 77), (acl.NAMED_USER, 78), (acl.NAMED_GROUP, 77), (acl.NAMED_GROUP, 79)]
        entries = [(tag,) for tag in (acl.OWNER, acl.GROUP, acl.OTHERS)] + rng.sample(named, rng.randrange(3))
        entries += [(acl.MASK,)] * (len(entries) > 3 or rng.random() < 0.3)
        return acl.encode(
            [acl.Entry(tag, rng.choice([7, 7, 6, 5, 4, 0]), *id) for tag, *id in sorted(entries)]
        )
