"""Who holds a store's lock, written as a file's name, and whether they can still be holding it."""

from __future__ import annotations

import os
import re
from pathlib import Path
from typing import NamedTuple

from xxhash import xxh3_64_hexdigest

PREFIX = "lock."
_NAME = re.compile(r"lock\.([\w-]+)\.(\d+)\.(\d+)" + 5 * r"-([0-9a-f]{12})" + r"-(local|shared)", re.ASCII)
_LONGEST_HOST = 24  # characters; eCryptfs allows a name only 143
_FIRST_PID_NAMESPACE = "pid:[4026531836]"  # fixed in the kernel; it sees the processes of all others

# One kernel at a time mounts these, so a folder on one has no second view but through another filesystem.
_LOCAL_DISKS = frozenset(
    {"bcachefs", "btrfs", "exfat", "ext2", "ext3", "ext4", "f2fs", "fuseblk", "hfsplus", "jfs", "nilfs2"}
    | {"ntfs", "ntfs3", "overlay", "ramfs", "reiserfs", "tmpfs", "udf", "vfat", "xfs", "zfs"}
)
_IMAGES = frozenset({"cramfs", "erofs", "iso9660", "squashfs"})


class Holder(NamedTuple):
    host: str
    pid: int
    started: int
    """In clock ticks since the boot. It tells a process from a later one with the same pid."""
    machine: str
    """This and the next four are digests, which are only compared."""
    boot: str
    namespace: str
    """In which `pid` and `started` have their meaning."""
    path: str
    """The device and the folder's path, in lower case."""
    folder: str
    """Those who agree on this share one `flock`."""
    disk: str
    """`local`; `shared` if the folder may have other views, as on NFS, SMB or a pool; `image` if none can write it."""

    @classmethod
    def this_process(cls, folder: int) -> Holder:
        """Describe this process, as it sees the store whose folder has the descriptor `folder`."""
        host, boot, seen = os.uname().nodename, _text("/proc/sys/kernel/random/boot_id"), os.fstat(folder)
        return cls(
            host=re.sub(r"[^A-Za-z0-9-]", "_", host.partition(".")[0])[:_LONGEST_HOST] or "_",
            pid=os.getpid(),
            started=_start_of("self") or 0,
            machine=_digest(host, _text("/etc/machine-id") or _text("/var/lib/dbus/machine-id")),
            boot=_digest(boot or host),
            namespace=_digest(boot or host, _link("/proc/self/ns/pid"), _link("/proc/self/ns/time")),
            path=_digest(boot or host, seen.st_dev, _link(f"/proc/self/fd/{folder}").casefold()),
            folder=_digest(boot or host, seen.st_dev, seen.st_ino),
            disk=_kind_of_disk(folder),
        )

    @classmethod
    def parse(cls, name: str) -> Holder | None:
        match = _NAME.fullmatch(name)
        return cls(match[1], int(match[2]), int(match[3]), *match.groups()[3:]) if match else None

    @property
    def name(self) -> str:
        return f"{PREFIX}{self.host}.{self.pid}." + "-".join(map(str, self[2:]))

    @property
    def digest(self) -> str:
        return xxh3_64_hexdigest(self.name.encode())

    def is_running(self, asker: Holder) -> bool | None:
        """Say whether the process still runs, or None if that can't be seen from where `asker` is."""
        if self.boot != asker.boot:
            return False if self.machine == asker.machine else None
        if self.namespace == asker.namespace:
            return _is_running(self.pid, self.started)
        # If process 1 can't be seen, /proc hides other users' processes.
        if _link("/proc/self/ns/pid") == _FIRST_PID_NAMESPACE and _start_of(1) is not None:
            return any(self._may_be(int(pid)) for pid in os.listdir("/proc") if pid.isdigit())
        return None

    def may_hold(self, asker: Holder) -> bool:
        """Say whether it may still hold the folder on which `asker` has just been given the `flock`."""
        if self.folder == asker.folder or asker.disk == "image":
            return False
        if self.disk == asker.disk == "local":
            # The disk was moved, or this is a copy or a snapshot. But where names ignore case, FUSE makes
            # each spelling of one folder an inode with its own `flock`.
            return self.path == asker.path and bool(self.is_running(asker))
        return self.is_running(asker) is not False

    def _may_be(self, pid: int) -> bool:
        """Say whether a process of the first namespace may be this one, which knows itself by another pid."""
        if not re.search(rf"^NSpid:.*\t{self.pid}$", _text(f"/proc/{pid}/status"), re.MULTILINE):
            return False
        has_own_clock = _text(f"/proc/{pid}/timens_offsets") != _text("/proc/self/timens_offsets")
        return has_own_clock or _is_running(pid, self.started)


def _digest(*parts: object) -> str:
    return xxh3_64_hexdigest(ascii(parts).encode())[:12]


def _text(path: str) -> str:
    try:
        return Path(path).read_text(encoding="ascii", errors="replace").strip()
    except OSError:
        return ""


def _link(path: str) -> str:
    try:
        return os.readlink(path)
    except OSError:
        return ""


def _kind_of_disk(descriptor: int) -> str:
    mount = re.search(r"^mnt_id:\s*(\d+)", _text(f"/proc/self/fdinfo/{descriptor}"), re.MULTILINE)
    line = mount and re.search(rf"^{mount[1]} .*? - (\w+)", _text("/proc/self/mountinfo"), re.MULTILINE)
    filesystem = line[1] if line else ""
    return "local" if filesystem in _LOCAL_DISKS else "image" if filesystem in _IMAGES else "shared"


def _status(pid: int | str) -> list[str]:
    """Return the fields of /proc/PID/stat from the third on. The second, a name, may hold spaces."""
    return _text(f"/proc/{pid}/stat").rpartition(")")[2].split()


def _start_of(pid: int | str) -> int | None:
    fields = _status(pid)
    return int(fields[19]) if fields else None


def _is_running(pid: int, started: int) -> bool:
    try:
        os.kill(pid, 0)
    except (ProcessLookupError, OverflowError):
        return False
    except PermissionError:
        pass
    fields = _status(pid)
    if not fields or not _text("/proc/self/stat").startswith(f"{os.getpid()} "):
        return True  # /proc hides other users' processes, or shows another namespace's
    has_ended = fields[0] in "ZX" and int(fields[17]) <= 1  # a zombie's other threads may still be writing
    return int(fields[19]) == started and not has_ended
