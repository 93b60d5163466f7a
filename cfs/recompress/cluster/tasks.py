"""What a worker runs. Tasks travel pickled, so that Dask doesn't search their tuples for its own objects."""

from __future__ import annotations

import contextlib
import functools
import pickle
from collections.abc import Callable
from typing import NamedTuple

from ... import __version__, codecs
from ...buckets import Address
from ...errors import CfsError, Damaged
from ...store.store import BatchReader, BlockBatch, PackSlot, client_for
from ..encoder import Encoder, WrongEncoding
from ..jobs import Job
from ..runner import Outcome, encode
from ..similar.sketches import Sample


class Dictionaries(NamedTuple):
    stored: dict[int, bytes]
    """By number, all that a record may need."""
    offered: tuple[int, ...]
    """Those that a new record may use."""


class Encoding(NamedTuple):
    batch: BlockBatch
    jobs: list[Job]
    min_gain: float
    verify: bool
    slot: PackSlot | None
    """If there is one, the new records go there, and come back with no payloads."""


class _Kit:
    def __init__(self, dictionaries: Dictionaries) -> None:
        stored = dictionaries.stored
        self.encoder = Encoder({number: stored[number] for number in dictionaries.offered})
        self.codec = functools.lru_cache(8)(
            lambda codec, number: codecs.by_id(codec, stored[number] if number else None)
        )


@functools.lru_cache(1)
def _kit(dictionaries: bytes) -> _Kit:
    """Priming a model takes as long as coding several blocks, so the next task uses it again."""
    return _Kit(pickle.loads(dictionaries))


def introduce(address: Address | None) -> tuple[str, str]:
    """Return this worker's version of cfs, and why it can't use a bucket, if that is so."""
    try:
        if address:
            client_for.cache_clear()  # its keys may have changed since the last pass
            client_for(address).get_range("manifest", 0, 1)
    except (CfsError, OSError) as error:
        return __version__, str(error)
    return __version__, ""


def run(version: str, function: Callable[[_Kit, bytes], object], dictionaries: bytes, task: bytes) -> bytes:
    if version != __version__:
        raise CfsError(f"a worker has cfs {__version__}, and this is {version}; install the same on all")
    return pickle.dumps(function(_kit(dictionaries), task))


def sample(kit: _Kit, task: bytes) -> dict[int, Sample]:
    batch, keys = pickle.loads(task)
    source, found = BatchReader(batch, kit.codec), {}
    for key in keys:
        with contextlib.suppress(Damaged):
            found[key] = Sample.of(source.read_record(key)[1])
    return found


def encode_all(kit: _Kit, task: bytes) -> list[Outcome | None]:
    """None stands for a job that is left to the store, which can mend a record and report what is wrong."""
    batch, jobs, min_gain, verify, slot = pickle.loads(task)
    source = BatchReader(batch, kit.codec)
    outcomes: list[Outcome | None] = []
    for job in jobs:
        if _is_cancelled():
            return []
        try:
            if job.bases:
                source.read_bases(job.bases)  # or `encode` would do without them
            outcomes.append(encode(job, source, kit.encoder, min_gain, verify))
        except (Damaged, WrongEncoding):
            outcomes.append(None)
    records = [outcome.record for outcome in outcomes if outcome and outcome.record]
    if not (slot and records) or _is_cancelled():
        return outcomes
    source.upload(slot, records)
    return [
        one._replace(record=one.record._replace(payload=b"")) if one and one.record else one
        for one in outcomes
    ]


def _is_cancelled() -> bool:
    """Dask can't stop a thread, so a task must see for itself that nobody wants it any more."""
    from distributed import get_worker

    worker = get_worker()
    task = worker.state.tasks.get(worker.get_current_task())
    return not task or task.state == "cancelled"
