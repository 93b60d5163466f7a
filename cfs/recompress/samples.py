"""The samples of a store's blocks that dictionaries are trained on. The same files give the same samples."""

from __future__ import annotations

import contextlib
import itertools
import random
from collections.abc import Callable

from ..errors import Damaged
from ..store.model import BlockRef
from ..store.store import Store
from . import training
from .policy import is_incompressible

_LOOKED_AT = 16 * training.SAMPLED_BLOCKS


def for_training(store: Store, all_blocks: bool, pace: Callable[[], object]) -> tuple[list[bytes], int]:
    """Return the starts of some blocks that a new dictionary could serve, and how many such there are.

    Those that have a dictionary count only with `all_blocks`.
    """
    # Keys differ from store to store, so the blocks are taken by their files, and ordered by their sizes.
    count = sum(tally.blocks for tally in store.tallies())
    extents = itertools.islice(store.tree().all_extents(), 0, None, 1 + count // _LOOKED_AT)
    keys = list(dict.fromkeys(extent for _, _, extent in extents if isinstance(extent, int)))
    refs = store.locate_blocks(keys)
    suitable = [
        ref
        for ref in map(refs.get, keys)
        if ref and not (is_incompressible(ref) or ref.base) and (all_blocks or not ref.dictionary)
    ]
    suitable.sort(key=lambda ref: (ref.size, ref.length))
    random.Random(0).shuffle(suitable)

    def read(ref: BlockRef) -> bytes:
        pace()
        with contextlib.suppress(Damaged):
            return store.read_block(ref.key, ref)
        return b""

    samples, looked_at = training.distinct(map(read, suitable), store.config.similar.enabled)
    return samples, count * len(suitable) * len(samples) // max(1, len(keys) * looked_at)
