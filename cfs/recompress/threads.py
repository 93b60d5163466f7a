"""Running a function over many items on the cores that the recompressor may use."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

from ..machine import cores

Item = TypeVar("Item")
Result = TypeVar("Result")

Pace = Callable[[], int]
"""Called before each piece of work. It may wait or raise, and returns how many cores to use."""


def in_order(
    function: Callable[[Item], Result], items: Iterable[Item], pace: Pace
) -> Generator[tuple[Item, Future[Result]], None, None]:
    """Yield each item with its result, which may not be ready yet. Close it if it is left early."""
    running: deque[tuple[Item, Future[Result]]] = deque()
    pool = ThreadPoolExecutor(cores())
    try:
        for item in items:
            threads = pace()
            # With every core ours, a queue keeps them busy behind a long job; otherwise it would use them all.
            while len(running) >= (4 * threads if threads >= cores() else threads):
                yield running.popleft()
            running.append((item, pool.submit(function, item)))
        yield from running
    finally:
        pool.shutdown(cancel_futures=True)
