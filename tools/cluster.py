"""A Dask scheduler and its workers on loopback, each a process of its own, for tests and benchmarks."""

from __future__ import annotations

import contextlib
import json
import subprocess
import sys
import time
from collections.abc import Iterator, Mapping
from pathlib import Path

_START_TIME = 90.0  # seconds

# Dask's own commands would open ports for HTTP too, the scheduler's on every address.
_SCHEDULER = """
import asyncio, sys, distributed
async def main():
    options = dict(host="127.0.0.1", port=0, dashboard=False, dashboard_address="127.0.0.1:0")
    async with distributed.Scheduler(scheduler_file=sys.argv[1], **options) as scheduler:
        await scheduler.finished()
asyncio.run(main())
"""
_WORKER = """
import asyncio, pathlib, sys, distributed, cfs.recompress.cluster.tasks
async def main():
    options = dict(host="127.0.0.1", dashboard=False, dashboard_address="127.0.0.1:0", local_directory=sys.argv[2])
    async with distributed.Worker(sys.argv[1], nthreads=1, death_timeout=30, **options) as worker:
        pathlib.Path(sys.argv[2], "ready").touch()
        await worker.finished()
asyncio.run(main())
"""


class LocalCluster:
    def __init__(self, folder: Path, environment: Mapping[str, str], stack: contextlib.ExitStack) -> None:
        self._folder = folder
        self._environment = environment
        self._stack = stack
        self.workers: list[subprocess.Popen[bytes]] = []
        self._start_scheduler()

    def revive(self) -> None:
        """Have a scheduler and two workers again, after some were killed."""
        if self.scheduler.poll() is not None:
            for worker in self.workers:
                worker.kill()
                worker.wait()
            self._start_scheduler()
        self.add_workers(2 - sum(worker.poll() is None for worker in self.workers))

    def add_workers(self, count: int) -> None:
        """Each has one thread."""
        folders = [self._folder / f"worker{len(self.workers) + n}" for n in range(count)]
        for folder in folders:
            folder.mkdir()
            self.workers.append(self._start(_WORKER, self.address, folder))
        for folder, worker in zip(folders, self.workers[len(self.workers) - count :], strict=True):
            self._await(folder / "ready", worker, least=0)

    def _start_scheduler(self) -> None:
        found = self._folder / "scheduler.json"
        found.unlink(missing_ok=True)
        self.scheduler = self._start(_SCHEDULER, found)
        self._await(found, self.scheduler, least=1)
        self.address: str = json.loads(found.read_text())["address"]

    def _start(self, program: str, *arguments: str | Path) -> subprocess.Popen[bytes]:
        with (self._folder / "log").open("ab") as log:
            command = [sys.executable, "-c", program, *arguments]
            process = subprocess.Popen(command, env=self._environment, stdout=log, stderr=log)
        self._stack.callback(process.wait)
        self._stack.callback(process.kill)
        return process

    def _await(self, path: Path, process: subprocess.Popen[bytes], least: int) -> None:
        deadline = time.monotonic() + _START_TIME
        while not (path.exists() and path.stat().st_size >= least):
            if process.poll() is not None or time.monotonic() > deadline:
                raise RuntimeError(f"Dask did not start:\n{(self._folder / 'log').read_text()[-2000:]}")
            time.sleep(0.05)


@contextlib.contextmanager
def running(folder: Path, environment: Mapping[str, str], workers: int) -> Iterator[LocalCluster]:
    with contextlib.ExitStack() as stack:
        cluster = LocalCluster(folder, environment, stack)
        cluster.add_workers(workers)
        yield cluster
