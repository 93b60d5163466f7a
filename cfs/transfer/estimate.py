"""`cfs estimate`: what a tree would take in a store with each tier's codec, and how long importing it would.

Cheap measures of many blocks steer dear measures of few: lzss sees hundreds, ppm tens, and the others a handful,
each chosen to stand for blocks that the codec before found alike.
"""

from __future__ import annotations

import math
import random
import time
from collections import Counter, defaultdict
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import NamedTuple

from .. import codecs
from ..config import Config
from ..machine import cores
from ..recompress import media
from ..recompress.similar.sketches import sketch_size
from ..recompress.training import train_one
from ..store.model import FAST_CODECS, RECORD_HEADER_SIZE
from . import near_copies, sampling
from .survey import Part, Survey

_MOST_PICKS = 1024
_LZSS_BYTES = 48 << 20
_PPM_BYTES = 4 << 20
_OTHER_BYTES = 1 << 20
_MEDIA_BYTES = 2 << 20
_FEWEST_MEASURED = 3
_TRAINING_PICKS, _TRAINING_BYTES = 600, 4 << 20
_TWINS_COMPARED = 8
_TELLING_SIZE = 16 << 10  # from here on, files of one size are likely to be copies whatever their names

# Fitted to real imports: bytes of the index and of both copies of the journal, and what an empty store takes.
_BYTES_AN_INODE, _BYTES_A_NAME, _BYTES_A_LETTER, _BYTES_A_BLOCK = 18, 6, 1.1, 64
_EMPTY_STORE, _UNTIDY_PACKS = 64 << 10, 12 << 10
_BYTES_A_LINK = 22  # the key of a block's base: in its record, its pack's table and the index
_SEAL_SHARE = 0.002  # two copies of a checksum for each sector
# The work of an import that is not encoding, in seconds, as measured on one machine.
_WORK_A_NAME, _WORK_A_BYTE, _WORK_A_SWAP, _WORK_TO_START = 200e-6, 4e-9, 600e-6, 0.4
_TRAINING_WORK = ((1 << 20, 1.5e-6), (24 << 20, 0.4e-6))  # up to so many bytes, so much for each


@dataclass(frozen=True)
class Tier:
    """The field names are keys of `cfs estimate --json`."""

    stored_bytes: int
    ratio: float
    seconds: float


class _Block(NamedTuple):
    data: bytes
    weight: float
    """How many stored blocks it stands for."""
    length: float
    """In the codec that was last measured."""
    seconds: float = 0.0


def estimate(survey: Survey, config: Config) -> dict[str, Tier]:
    blocks = _sample(survey)
    count = sum(block.weight for block in blocks)
    size = sum(block.weight * len(block.data) for block in blocks)
    with ThreadPoolExecutor(cores()) as pool:
        trained = pool.submit(_dictionary, survey, config)
        guide = _measured(blocks, codecs.get("ppm"), _PPM_BYTES)
        dictionary, price = trained.result(), 0
        if dictionary:
            primed = _measured(blocks, codecs.get("ppm", dictionary=dictionary), _PPM_BYTES)
            primed = [min(pair, key=lambda block: block.length) for pair in zip(guide, primed, strict=True)]
            price = 2 * len(codecs.get("ppm").encode(dictionary))
            if _total(primed) + price < _total(guide):
                guide = primed
            else:
                dictionary, price = b"", 0

        ppm = codecs.get("ppm", dictionary=dictionary)

        def measure(name: str) -> list[_Block]:
            if name in ("lzss", "ppm"):
                return blocks if name == "lzss" else guide
            codec = codecs.get(name, dictionary=dictionary if codecs.SPECS[name].takes_dictionary else None)
            return _measured(guide, codec, _OTHER_BYTES, ppm)

        names = [name for name, spec in codecs.SPECS.items() if spec.group == "tier"]
        measured = pool.map(measure, names)
        savings = near_copies.savings(survey, ppm) if config.similar.enabled else near_copies.Savings()
        results = dict(zip(names, measured, strict=True))
        _add_stand_ins(results, guide, pool)

    metadata = (
        survey.inodes * _BYTES_AN_INODE
        + survey.names * _BYTES_A_NAME
        + survey.text_bytes * _BYTES_A_LETTER
        + count * _BYTES_A_BLOCK
    )
    copying = _WORK_TO_START + survey.names * _WORK_A_NAME + size * _WORK_A_BYTE
    sketches = sum(block.weight * sketch_size(len(block.data)) for block in blocks)
    tiers = {}
    for name, result in results.items():
        seconds, records = copying, count * RECORD_HEADER_SIZE + _total(blocks) + _UNTIDY_PACKS * bool(blocks)
        if name != "lzss":
            # A block stays as it is unless it gains enough.
            kept = [
                new if new.length < old.length * (1 - config.min_gain) else old
                for old, new in zip(blocks, result, strict=True)
            ]
            records = count * RECORD_HEADER_SIZE + _total(kept) + price
            if config.similar.enabled and codecs.SPECS[name].takes_base:
                records += sketches + savings.block_share * (count * _BYTES_A_LINK - sketches)
                records -= savings.bytes_share * _total(kept)
            training = sum(min(size, most) * work for most, work in _TRAINING_WORK)
            encoding = sum(block.weight * block.seconds for block in result)
            seconds += count * _WORK_A_SWAP + (training + encoding) / cores()
        stored = round(_EMPTY_STORE + metadata + records * (1 + config.store.parity + _SEAL_SHARE))
        tiers[name] = Tier(stored, round(survey.logical_bytes / stored, 3), round(seconds, 1))
    return tiers


def _add_stand_ins(
    results: dict[str, list[_Block]], guide: Sequence[_Block], pool: ThreadPoolExecutor
) -> None:
    """Let each tier's pictures and sound have the codecs that the recompressor would try on them."""
    fitting = [media.fitting(block.data, block.length) for block in guide]

    def measure(name: str) -> dict[int, _Block]:
        places = [place for place, names in enumerate(fitting) if name in names]
        measured = _measured([guide[place] for place in places], codecs.get(name), _MEDIA_BYTES)
        return dict(zip(places, measured, strict=True))

    names = sorted(set().union(*fitting))
    measured = dict(zip(names, pool.map(measure, names), strict=True))
    for tier, stand_ins in media.STAND_INS.items():
        result = results[tier] = list(results[tier])
        for name in stand_ins:
            for place, new in measured.get(name, {}).items():
                old = result[place]
                result[place] = old._replace(
                    length=min(old.length, new.length), seconds=old.seconds + new.seconds
                )


def _total(blocks: Sequence[_Block]) -> float:
    return sum(block.weight * block.length for block in blocks)


def _sample(survey: Survey) -> list[_Block]:
    """Return blocks drawn by size, with their lengths as they are first stored."""
    twins: dict[object, list[Part]] = defaultdict(list)
    for part in survey.parts:
        twins[_likeness(part)].append(part)
    count = max(4 * _FEWEST_MEASURED, min(_MOST_PICKS, _LZSS_BYTES // survey.block_size))
    weights: dict[bytes, float] = defaultdict(float)
    copies: dict[bytes, float] = {}
    met: Counter[bytes] = Counter()
    for pick in sampling.picks(survey, count, lambda size: size):
        data = sampling.read(survey, pick.part, pick.offset, survey.block_size)
        survey.unreadable += not data
        if data.strip(b"\0"):
            weights[data] += pick.blocks
            met[data] += 1
            copies[data] = copies.get(data) or _copies(survey, pick, data, twins[_likeness(pick.part)])
    lzss, blocks = codecs.get("lzss"), []
    for data, weight in weights.items():
        # A block that turns up again and again is stored once, however many the sample makes of it.
        weight = min(1.0, weight / met[data]) if met[data] > copies[data] else weight / copies[data]
        payload = lzss.encode_within(data, len(data) - 1 - len(data) // 128)
        blocks.append(_Block(data, weight, len(payload or data)))
    return blocks


def _likeness(part: Part) -> object:
    return (part.start, part.stop) if part.stop >= _TELLING_SIZE else (part.place.name, part.stop)


def _copies(survey: Survey, pick: sampling.Pick, data: bytes, alike: list[Part]) -> float:
    """Return how many files are likely to have a block, by a look at some that may be copies of its own."""
    others = random.Random(pick.offset).sample(alike, min(len(alike), _TWINS_COMPARED + 1))
    others = [part for part in others if part is not pick.part]
    same = sum(sampling.read(survey, part, pick.offset, len(data)) == data for part in others)
    return 1 + (len(alike) - 1) * same / len(others) if same else 1.0


def _dictionary(survey: Survey, config: Config) -> bytes:
    """Train one dictionary on a small sample, where an import may train several on a large one."""
    if not config.dictionaries.enabled:
        return b""
    samples, _ = sampling.for_training(survey, _TRAINING_PICKS, _TRAINING_BYTES, config.similar.enabled)
    return train_one(samples, config.dictionaries)


def _measured(
    blocks: Sequence[_Block], codec: codecs.Codec, budget: int, reference: codecs.Codec | None = None
) -> list[_Block]:
    """Return `blocks` with the lengths and times of `codec`, having run it on about `budget` bytes of them.

    Where their lengths are themselves estimates, `reference` is the codec that they are for.
    """
    result = list(blocks)
    if blocks:
        codec.encode(b"priming takes time once")
    for group in _groups(blocks, budget):
        chosen = blocks[group[len(group) // 2]]
        started = time.thread_time()
        length = len(codec.encode_within(chosen.data, len(chosen.data)) or chosen.data)
        # An import decodes each block again, which takes a model as long as encoding and the others no time.
        passes = 1 if codec.id in FAST_CODECS or length == len(chosen.data) else 2
        pace = passes * (time.thread_time() - started) / len(chosen.data)
        known = chosen.length
        if reference:
            known = len(reference.encode_within(chosen.data, len(chosen.data)) or chosen.data)
        for place in group:
            data, weight, before, _ = blocks[place]
            result[place] = _Block(data, weight, min(len(data), before * length / known), pace * len(data))
    return result


def _groups(blocks: Sequence[_Block], budget: int) -> list[list[int]]:
    """Sort blocks into groups that compress alike, and that matter about equally to the total."""
    size = sum(len(block.data) for block in blocks)
    if size <= budget:
        return [[place] for place in range(len(blocks))]
    count = max(_FEWEST_MEASURED, len(blocks) * budget // size)
    shares = [block.weight * math.sqrt(block.length * len(block.data)) for block in blocks]
    groups: dict[int, list[int]] = defaultdict(list)
    step, passed = sum(shares) / count, 0.0
    for place in sorted(range(len(blocks)), key=lambda place: blocks[place].length / len(blocks[place].data)):
        groups[int((passed + shares[place] / 2) / step)].append(place)
        passed += shares[place]
    return list(groups.values())
