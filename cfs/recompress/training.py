"""Choosing dictionaries: sort samples into kinds, train on each, and keep those that pay on unseen samples."""

from __future__ import annotations

import contextlib
import itertools
import math
import statistics
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor

from .. import codecs
from ..codecs.training import train
from ..config import DictionaryConfig
from ..machine import cores
from .similar.sketches import Sample, features_in

SAMPLED_BLOCKS = 4000
SAMPLED_BYTES = 16 << 20
SAMPLE_SIZE = 32 << 10
"""Of the start of each block: by its end a codec has learnt from the block itself."""

_NEAR_COPY = 0.7  # the share of its features that earlier samples have
_MOST_COPIES = 4  # blocks looked at for each sample that is wanted
_HELD_OUT = 8  # one sample in this many is kept from training
_MOST_HELD_OUT = 2 << 20
_SAMPLES_A_BYTE = 12  # a dictionary larger than this share of its samples only repeats them
_SMALLEST = 1024
_COPIES = 2
_ROUNDS = 8  # of k-means

_CLASSES = (
    b"\0",
    b"\n",
    b" \t",
    b"0123456789",
    bytes(range(65, 91)),
    bytes(range(97, 123)),
    bytes(range(128, 256)),
    *(b"{};", b"<>", b'"', b"'", b":", b",", b"_", b"#", b"()", b"[]", b"=", b".", b"-", b"/", b"*"),
)
_CLASS_OF = bytes(
    next((n for n, held in enumerate(_CLASSES) if byte in held), len(_CLASSES)) for byte in range(256)
)


def distinct(
    blocks: Iterable[bytes], uses_bases: bool, count: int = SAMPLED_BLOCKS, size: int = SAMPLED_BYTES
) -> tuple[list[bytes], int]:
    """Return the starts of up to `count` blocks, about `size` bytes in all, and how many were looked at.

    With `uses_bases`, near copies of earlier ones are left out. They will cost little, and what they share
    would fill a dictionary.
    """
    samples: dict[bytes, None] = {}
    seen: set[bytes] = set()
    looked_at = 0
    for block in itertools.islice(blocks, _MOST_COPIES * count):
        looked_at += 1
        start = block[:SAMPLE_SIZE]
        features = features_in(Sample.of(start).sketch(times=4)) if uses_bases else set()
        if start and start not in samples and len(features & seen) <= _NEAR_COPY * len(features):
            samples[start] = None
            seen |= features
            size -= len(start)
        if size <= 0 or len(samples) >= count:
            break
    return list(samples), looked_at


def train_one(samples: Sequence[bytes], config: DictionaryConfig, stop: bytes | bytearray = b"\0") -> bytes:
    """Return a dictionary as large as `samples` can support, which may be none."""
    size = min(config.size, sum(map(len, samples)) // _SAMPLES_A_BYTE)
    return train(samples, size, stop) if size >= _SMALLEST else b""


def choose(
    samples: Sequence[bytes],
    population: int,
    codec: str,
    config: DictionaryConfig,
    existing: Sequence[bytes] = (),
    pace: Callable[[], object] = lambda: None,
) -> list[bytes]:
    """Return new dictionaries for `population` blocks, of which `samples` are a fair sample.

    Each saves more than its two stored copies cost, judged on samples that it was not trained on.
    `pace` is called between the steps, and may wait or raise.
    """
    room = config.count - len(existing)
    trained_on = [sample for place, sample in enumerate(samples) if place % _HELD_OUT]
    unseen = _within(samples[::_HELD_OUT], _MOST_HELD_OUT)
    if room <= 0 or not trained_on:
        return []
    judge = (
        "lzh" if codec == "lzh" else "ppm"
    )  # `mix` gains about what `ppm` does, and takes ten times as long
    scale = population / len(unseen)

    stop = bytearray(1)

    def step() -> None:
        if stop[0]:
            raise CancelledError
        pace()

    def sizes(dictionary: bytes | None) -> list[int]:
        primed, found = codecs.get(judge, dictionary=dictionary), []
        for sample in unseen:
            step()
            found.append(len(primed.encode(sample)))
        return found

    def candidate(kind: Sequence[bytes]) -> bytes:
        step()
        return train_one(kind, config, stop)

    with ThreadPoolExecutor(cores()) as pool, contextlib.ExitStack() as stack:
        stack.callback(stop.__setitem__, 0, 1)  # so that an interrupt doesn't wait for the threads to finish
        kinds = [trained_on, *(_kinds(trained_on, room) if room > 1 else [])]
        candidates = list(dict.fromkeys(filter(None, pool.map(candidate, kinds))))
        baseline = [min(column) for column in zip(*pool.map(sizes, [None, *existing]), strict=True)]
        measured = dict(zip(candidates, pool.map(sizes, candidates), strict=True))
    prices = {dictionary: _COPIES * len(codecs.get("ppm").encode(dictionary)) for dictionary in candidates}

    def total(chosen: Sequence[bytes]) -> float:
        best = map(min, zip(baseline, *(measured[dictionary] for dictionary in chosen), strict=True))
        return scale * sum(best) + sum(prices[dictionary] for dictionary in chosen)

    # There are few candidates, so drop the least useful until every one that is left pays its way.
    chosen = candidates
    while chosen:
        fewer = min(([other for other in chosen if other is not one] for one in chosen), key=total)
        if len(chosen) <= room and total(fewer) > total(chosen):
            break
        chosen = fewer
    return chosen if total(chosen) < total([]) else []


def _within(samples: Iterable[bytes], budget: int) -> list[bytes]:
    kept = []
    for sample in samples:
        kept.append(sample)
        budget -= len(sample)
        if budget <= 0:
            break
    return kept


def _kinds(samples: Sequence[bytes], count: int) -> list[list[bytes]]:
    """Group samples by k-means on how much of each class of character they have."""
    points = [_profile(sample) for sample in samples]
    # Each new centre is a point that is far from the others, but not the farthest: that one is an oddity.
    centres = [points[0]]
    while len(centres) < count:
        by_distance = sorted(points, key=lambda point: min(math.dist(point, centre) for centre in centres))
        centres.append(by_distance[len(points) * 9 // 10])
    groups: dict[int, list[int]] = {}
    for _ in range(_ROUNDS):
        groups = {}
        for place, point in enumerate(points):
            distances = [math.dist(point, centre) for centre in centres]
            groups.setdefault(distances.index(min(distances)), []).append(place)
        centres = [
            [statistics.fmean(axis) for axis in zip(*(points[place] for place in group), strict=True)]
            for group in groups.values()
        ]
    return [[samples[place] for place in group] for group in groups.values()]


def _profile(sample: bytes) -> list[float]:
    classes = sample[:8192].translate(_CLASS_OF)
    # Square roots, so that rare and telling characters count beside letters and spaces.
    return [math.sqrt(classes.count(number) / len(classes)) for number in range(len(_CLASSES) + 1)]
