"""Letting the daemon have only the CPU and disk time that nobody wants."""

from __future__ import annotations

import contextlib
import ctypes
import os
import platform
import struct
from pathlib import Path

_SYSTEM_CALLS = {
    "x86_64": (251, 314),
    "i686": (289, 351),
    "aarch64": (30, 274),
    "riscv64": (30, 274),
    "armv7l": (314, 380),
    "ppc64le": (273, 355),
    "s390x": (282, 345),
}
"""The numbers of ioprio_set and sched_setattr, which Python doesn't wrap."""

_NICEST = 19
_IOPRIO_WHO_PROCESS, _IOPRIO_IDLE = 1, 3 << 13
_SCHED_ATTR = struct.Struct("=IIQiIQQQ")  # size, policy, flags, nice, priority, runtime, deadline, period
_LONGEST_SLICE_NS = 100_000_000


def lower_priority(pid: int = 0) -> None:
    """Do what this kernel allows for a process, and for the threads that it starts later."""
    pid = pid or os.getpid()
    if numbers := _SYSTEM_CALLS.get(platform.machine()):
        call, (ioprio_set, sched_setattr) = ctypes.CDLL(None).syscall, numbers
        call(ioprio_set, _IOPRIO_WHO_PROCESS, pid, _IOPRIO_IDLE)
        # From Linux 6.12, a task that wakes takes the core at once from one with a longer slice, and not
        # at the next tick. SCHED_IDLE keeps a slice, but can't be given one.
        attributes = _SCHED_ATTR.pack(
            _SCHED_ATTR.size, os.SCHED_BATCH, 0, _NICEST, 0, _LONGEST_SLICE_NS, 0, 0
        )
        call(sched_setattr, pid, attributes, 0)
    with contextlib.suppress(OSError):
        os.setpriority(os.PRIO_PROCESS, pid, _NICEST)
        os.sched_setscheduler(pid, os.SCHED_IDLE, os.sched_param(0))
    # Linux may share the CPU out among sessions first, and the above then counts only within one.
    # A session that others started, such as a terminal's, is not ours to slow.
    with contextlib.suppress(OSError):
        if os.getsid(pid) == pid:
            Path(f"/proc/{pid}/autogroup").write_text(str(_NICEST))
