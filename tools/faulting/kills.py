"""SIGKILL of a real mount and of its daemon, under a writer that knows what it was promised."""

from __future__ import annotations

import contextlib
import os
import random
import signal
import threading
import time
from collections.abc import Callable
from pathlib import Path

from cfs import control
from cfs.check.verify import check
from cfs.store.backend import lock

from . import Broken, require
from .workload import BLOCK, content

BUSY_POLICY = """
store: {pack_size: 64K, commit_interval: 0.1s}
idle: {quiet: 0s, max_pressure: 100%, max_load: 1000, on_battery: true}
tiers: [{codec: lzh, after: 0s}]
dictionaries: {size: 4K}
scrub_interval: 2s
"""
"""Sealing, compaction, recompression and scrubbing all go on while files are being written."""

_FILES = 12
_PATIENCE = 90.0  # seconds; a guard against hanging


class Writer:
    """Replaces files by renaming and appends to a log, until it is stopped or the mount dies."""

    def __init__(self, point: Path, rng: random.Random) -> None:
        self._point = point
        self._rng = rng
        self._may_hold: dict[str, list[bytes | None]] = {f"file{n}": [None] for n in range(_FILES)}
        self._log = b""
        self._stop = threading.Event()
        self._thread = threading.Thread()
        self.error: OSError | None = None
        self.fsyncs = 0

    def start(self) -> None:
        self._stop.clear()
        self.error = None
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def stop(self) -> None:
        self._stop.set()
        self._thread.join(_PATIENCE)
        require(not self._thread.is_alive(), "a call on the mount hangs")

    def check(self) -> None:
        for name, versions in self._may_hold.items():
            path = self._point / name
            found = path.read_bytes() if path.exists() else None
            require(found in versions, f"{name} is neither what was fsynced nor a later version")
            versions[:] = [found]
        with open(self._point / "log", "a+b") as log:
            log.seek(0)
            require(log.read().startswith(self._log), "the log has lost what was fsynced")
            log.truncate(len(self._log))

    def _run(self) -> None:
        try:
            while not self._stop.is_set():
                self._step()
        except OSError as error:
            self.error = error

    def _step(self) -> None:
        rng = self._rng
        name, data = rng.choice(list(self._may_hold)), content(rng, rng.randint(1, 16 * BLOCK))
        (self._point / "new").write_bytes(data)
        self._may_hold[name].append(data)
        (self._point / "new").rename(self._point / name)
        if rng.random() < 0.3:
            line = content(rng, rng.randint(1, 200))
            with open(self._point / "log", "ab", buffering=0) as log:
                log.write(line)
                os.fsync(log.fileno())
                # One journal serves the volume, so this fsync covers the renames too.
                self._log += line
                for versions in self._may_hold.values():
                    del versions[:-1]
                self.fsyncs += 1


class Killer:
    """`mount` must mount `store` on `point` with BUSY_POLICY and a daemon."""

    def __init__(self, store: Path, point: Path, mount: Callable[[], object], seed: int) -> None:
        self._store = store
        self._mount = mount
        self._rng = random.Random(seed)
        self.writer = Writer(point, random.Random(seed))
        mount()

    def kill_mount(self) -> None:
        self._write_for_a_while()
        os.kill(control.ask(self._store, "status")["mount_pid"], signal.SIGKILL)
        self.writer.stop()
        lock.wait_until_free(self._store)
        self._fsck()
        self._mount()
        self.writer.check()

    def kill_daemon(self) -> None:
        pid = _wait_for(self._daemon, "a daemon runs")
        self._write_for_a_while()
        os.kill(pid, signal.SIGKILL)
        self._fsck()
        self.writer.stop()
        require(not self.writer.error, f"the writer failed: {self.writer.error}")
        self.writer.check()

    def _write_for_a_while(self) -> None:
        writer = self.writer
        before = writer.fsyncs
        writer.start()
        _wait_for(lambda: writer.fsyncs > before or bool(writer.error), "a file is fsynced")
        time.sleep(self._rng.uniform(0, self._rng.choice([0.1, 0.3, 1.2])))
        require(not writer.error, f"the writer failed: {writer.error}")

    def _daemon(self) -> int:
        with contextlib.suppress(control.WriterGone):
            return int(control.ask(self._store, "status")["daemon"]["pid"] or 0)
        return 0

    def _fsck(self) -> None:
        problems = check(self._store).problems
        require(not problems, f"fsck: {problems}")


def _wait_for(value: Callable[[], int], what: str) -> int:
    deadline = time.monotonic() + _PATIENCE
    while not (found := value()):
        if time.monotonic() > deadline:
            raise Broken(f"gave up waiting until {what}")
        time.sleep(0.01)
    return found
