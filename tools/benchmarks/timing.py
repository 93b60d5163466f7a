"""The timed operations that the mount, density and scale suites are made of."""

from __future__ import annotations

import os
import random
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TypeVar

from . import BenchError
from .data import CHUNK, MB

T = TypeVar("T")

PAGE = 4096


def seconds(action: Callable[[], object]) -> float:
    start = time.perf_counter()
    action()
    return time.perf_counter() - start


def each(action: Callable[[T], object], items: Iterable[T]) -> list[float]:
    """Return the seconds that `action` took on each item."""
    times = []
    for item in items:
        start = time.perf_counter()
        action(item)
        times.append(time.perf_counter() - start)
    return times


def per_second(times: list[float]) -> float:
    return len(times) / sum(times)


def write_speed(path: Path, chunks: Iterable[bytes | memoryview]) -> float:
    """Write a file, one call a chunk, then fsync it. Return MB/s."""
    start = time.perf_counter()
    with path.open("wb", buffering=0) as file:
        written = sum(map(file.write, chunks))
        os.fsync(file.fileno())
    return written / MB / (time.perf_counter() - start)


def read_speed(paths: Iterable[Path], budget: float = float("inf")) -> float:
    """Read files through in 1 MiB calls, for `budget` seconds at most. Return MB/s."""
    buffer, total, start = bytearray(CHUNK), 0, time.perf_counter()
    for path in paths:
        with path.open("rb", buffering=0) as file:
            while time.perf_counter() - start < budget and (count := file.readinto(buffer)):
                total += count
        if time.perf_counter() - start >= budget:
            break
    return total / MB / (time.perf_counter() - start)


def verify(path: Path, chunks: Iterable[bytes | memoryview]) -> None:
    """Refuse to count a read that gave the wrong bytes."""
    with path.open("rb") as file:
        if any(file.read(len(chunk)) != bytes(chunk) for chunk in chunks) or file.read(1):
            raise BenchError(f"{path} reads back differently from what was written")


def random_pages(size: int, count: int) -> list[int]:
    """Return the offsets of distinct pages of a file, the same in every run."""
    pages = range(0, size - PAGE + 1, PAGE)
    return random.Random(0).sample(pages, min(count, len(pages)))


def random_reads(path: Path, count: int) -> list[float]:
    """Return the seconds that each of `count` 4 KiB reads took."""
    with path.open("rb", buffering=0) as file:
        offsets = random_pages(path.stat().st_size, count)
        return each(lambda offset: os.pread(file.fileno(), PAGE, offset), offsets)
