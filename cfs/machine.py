"""What cfs needs to know of the machine that it runs on."""

import contextlib
import os
from pathlib import Path


def cores() -> int:
    return len(os.sched_getaffinity(0))


def state_folder() -> Path:
    """Return where cfs keeps what it notes for this user."""
    return Path(os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")) / "cfs"


def disk_usage(path: Path) -> int:
    """Return what `du` would."""
    used = 0
    with contextlib.suppress(FileNotFoundError, PermissionError):  # a writer may delete a pack meanwhile
        used = path.lstat().st_blocks * 512
        if path.is_dir() and not path.is_symlink():
            used += sum(disk_usage(path / name) for name in os.listdir(path))
    return used


def flock_holders(folder: Path) -> list[int]:
    """Return the processes, of those that we may look into, that hold a `flock` on a folder."""
    found = set()
    with contextlib.suppress(OSError):
        status = folder.stat()
        for line in Path("/proc/locks").read_text().splitlines():
            _, kind, _, _, pid, file, *_ = line.split()
            # The device that it names is not always the one that stat does, so ask the process too.
            if kind == "FLOCK" and file.endswith(f":{status.st_ino}") and _has_open(pid, folder.name, status):
                found.add(int(pid))
    return sorted(found)


def _has_open(pid: str, name: str, status: os.stat_result) -> bool:
    with contextlib.suppress(OSError):
        for link in Path(f"/proc/{pid}/fd").iterdir():
            with contextlib.suppress(
                OSError
            ):  # by name first: a stat of another file could wait on a stuck mount
                if link.readlink().name == name and os.path.samestat(link.stat(), status):
                    return True
    return False
