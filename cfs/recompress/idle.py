"""Whether the machine is idle, and how many of its cores are."""

from __future__ import annotations

import contextlib
import os
import time
from pathlib import Path
from typing import NamedTuple

from ..config import IdleConfig
from ..machine import cores

_RESOURCES = ("cpu", "memory", "io")


class _Reading(NamedTuple):
    when: float
    stalled: dict[str, float]
    """Seconds so far in which some task waited, by resource. Empty if the kernel doesn't say."""
    idle: float
    own: float
    """Core-seconds so far."""


class Machine:
    """Each answer covers the time since the last, so it follows a change at once; the kernel's averages lag."""

    def __init__(self, config: IdleConfig, root: Path = Path("/")) -> None:
        self._config = config
        self._root = root
        self._last = self._read()
        self.idle_cores = 1

    def objection(self, working: bool) -> str | None:
        """Return why the daemon should not work now, or None."""
        before, now = self._last, self._read()
        self._last, span = now, max(now.when - before.when, 1e-3)
        own = (now.own - before.own) / span
        self.idle_cores = max(1, min(cores(), round((now.idle - before.idle) / span + own)))
        if not self._config.on_battery and self._on_battery():
            return "the machine is on battery"
        # The daemon's own reads wait for the disk, which says nothing about anyone else.
        for resource in now.stalled.keys() & before.stalled.keys() - ({"io"} if working else set()):
            if (
                min(1.0, (now.stalled[resource] - before.stalled[resource]) / span)
                > self._config.max_pressure
            ):
                return f"the machine is short of {resource}"
        if not now.stalled:
            load = float((self._root / "proc/loadavg").read_text().split()[0])
            if (load - own) / cores() > self._config.max_load:
                return "the machine is busy"
        return None

    def _read(self) -> _Reading:
        stalled = {}
        for resource in _RESOURCES:
            with contextlib.suppress(OSError):
                some = (self._root / "proc/pressure" / resource).read_text().splitlines()[0]
                stalled[resource] = int(some.rpartition("total=")[2]) / 1e6
        with (self._root / "proc/stat").open() as file:
            idle, waiting = map(int, file.readline().split()[4:6])
        return _Reading(
            time.monotonic(), stalled, (idle + waiting) / os.sysconf("SC_CLK_TCK"), time.process_time()
        )

    def _on_battery(self) -> bool:
        def says(supply: Path, name: str) -> str:
            try:
                return (supply / name).read_text().strip()
            except OSError:
                return ""

        return any(
            (says(supply, "type"), says(supply, "status")) == ("Battery", "Discharging")
            and says(supply, "scope") != "Device"  # a mouse's
            for supply in self._root.glob("sys/class/power_supply/*")
        )
