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
