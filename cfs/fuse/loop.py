"""A small event loop that runs pyfuse3, in place of Trio.

Trio spends several times longer on a request than most of our handlers do. pyfuse3 lets its
`trio` be swapped for a look-alike, which is how its own asyncio support works, and it uses very little of it.
"""

from __future__ import annotations

import contextlib
import os
import select
import time
import types
from collections import deque
from collections.abc import Callable, Coroutine, Generator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

T = TypeVar("T")
Task = Coroutine[Any, Any, Any]

_THREADS = 32  # they mostly wait: for a sync, an encoder or a decoder
_STAY_AWAKE = 100e-6  # seconds
_CROWDED_AFTER, _CROWDED_FOR = 1e-3, 0.25  # seconds


class ClosedResourceError(Exception):
    """Tells a task that waits for a request that none will come."""


class _Unlocked:
    """Only one task is woken for a request, so pyfuse3's lock around the wait has nothing to do."""

    async def __aenter__(self) -> None:
        pass

    async def __aexit__(self, *_: object) -> None:
        pass


class Loop:
    # What pyfuse3 looks for in `trio`.
    ClosedResourceError = ClosedResourceError
    Lock = _Unlocked

    def __init__(self) -> None:
        self.lowlevel = self
        self.device = -1
        self.after_request: Callable[[], None] | None = None
        """Runs once, after the request under way."""
        self._pool = ThreadPoolExecutor(_THREADS, "request")
        self._bell = os.eventfd(0, os.EFD_NONBLOCK | os.EFD_CLOEXEC)
        self._poll = select.poll()
        self._poll.register(self._bell, select.POLLIN)
        self._runnable: deque[Task] = deque()
        self._idle: list[Task] = []
        self._busy = 0
        self._stopping = False
        self._is_brisk = False
        self._crowded_until = 0.0

    def run(self, main: Task) -> None:
        """Serve requests until the volume is unmounted or `stop` is called."""
        runnable, idle = self._runnable, self._idle
        runnable.append(main)
        try:
            while runnable or idle or self._busy:
                if runnable:
                    self._step(runnable.popleft())
                elif self._stopping and idle:
                    with contextlib.suppress(StopIteration):
                        idle.pop().throw(ClosedResourceError())
                elif not idle:
                    select.select([self._bell], [], [])
                    os.eventfd_read(self._bell)
                else:
                    for descriptor, _ in self._wait():
                        if descriptor == self._bell:
                            os.eventfd_read(self._bell)
                        else:
                            self._step(idle.pop())
        finally:
            self._pool.shutdown()

    def stop(self) -> None:
        """Any thread may call this."""
        self._stopping = True
        os.eventfd_write(self._bell, 1)

    async def in_thread(self, function: Callable[[], T]) -> T:
        self._busy += 1
        future = self._pool.submit(function)
        try:
            await _suspend(future)
        finally:
            self._busy -= 1
        return future.result()

    def _wait(self) -> list[tuple[int, int]]:
        """Return the descriptors that are ready.

        Waking a sleeping core takes longer than serving a request, so while requests follow each
        other closely we stay awake for the next, giving way to whoever else wants this core. If
        that takes long the machine is busy, and sleeping gets us the core back sooner.
        """
        started = now = time.perf_counter()
        while self._is_brisk and self._crowded_until < now < started + _STAY_AWAKE:
            if ready := self._poll.poll(0):
                return ready
            os.sched_yield()
            now = time.perf_counter()
        if now > started + _CROWDED_AFTER:
            self._crowded_until = now + _CROWDED_FOR
        ready = self._poll.poll()
        self._is_brisk = time.perf_counter() < started + 2 * _STAY_AWAKE
        return ready

    def _step(self, task: Task) -> None:
        try:
            awaited = task.send(None)
        except StopIteration:
            return
        except BlockingIOError:
            return  # the kernel took a request back; pyfuse3 had already started a task in this one's place
        if awaited is None:
            self._idle.append(task)
        else:
            awaited.add_done_callback(lambda _: self._wake(task))
        if self.after_request:
            action, self.after_request = self.after_request, None
            action()

    def _wake(self, task: Task) -> None:
        self._runnable.append(task)
        os.eventfd_write(self._bell, 1)

    # The rest is for pyfuse3.

    def wait_readable(self, device: int) -> Generator[Any, None, None]:
        if self.device < 0:
            self.device = device
            os.set_blocking(device, False)  # pyfuse3 reads with the GIL held
            self._poll.register(device, select.POLLIN)
        return _suspend(None)

    def open_nursery(self) -> Loop:
        return self

    async def __aenter__(self) -> Loop:
        return self

    async def __aexit__(self, *_: object) -> None:
        """`run` waits for the tasks."""

    def start_soon(self, function: Callable[..., Task], *arguments: object, name: str = "") -> None:
        self._runnable.append(function(*arguments))

    def current_task(self) -> types.SimpleNamespace:
        return types.SimpleNamespace(name="request")

    def current_trio_token(self) -> Loop:
        return self


@types.coroutine
def _suspend(until: Future[Any] | None) -> Generator[Any, None, None]:
    """Give way until a future is done or, for None, until there is a request."""
    yield until
