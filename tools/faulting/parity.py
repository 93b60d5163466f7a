"""That data which has had parity is never without it, at any moment of compaction and recompression."""

from __future__ import annotations

import contextlib
import random
from collections import Counter
from pathlib import Path

from cfs.check.repair import repair
from cfs.check.verify import check
from cfs.store.backend.folder import MANIFEST, Folder, pack_name
from cfs.store.blocks.packs import Packs
from cfs.store.format.records import Identity
from cfs.store.model import IDLE, PURGE, THOROUGH
from cfs.store.store import create

from . import Broken, require
from .power import open_volume, overwrite, tree_at
from .recording import Recording, lay_out
from .workload import BLOCK, SMALL_PACKS, Workload


def during_upkeep(folder: Path, seed: int, states: int, omit: tuple[str, str] | None = None) -> Counter[str]:
    """After a power cut, the sealed packs alone must give every file, even with a bad sector in each."""
    rng, path = random.Random(seed), folder / "store"
    create(path, BLOCK)
    with open_volume(path) as volume:
        work = Workload(volume, rng)
        for step in range(50):
            work.change()
            if step % 3 == 0:
                work.fsync()
        work.recompress("lzss-max", with_new_dictionary=False)  # it folds, and a folded block is a new one
        volume.store.commit()
        volume.store._parts.upkeep.interrupt()  # so that closing leaves much to compact
    recording = Recording(path, omit, with_index=False)
    with open_volume(path, recording.make_backend) as work.volume:
        store = work.volume.store
        identity = store._parts.index.identity
        for effort, codec in ((IDLE, "lzh"), (THOROUGH, "ppm"), (PURGE, "lzh")):
            store.compact(effort)
            work.recompress(codec, with_new_dictionary=rng.random() < 0.7)
            store.maintain()

    crashed, expected = folder / "crashed", work.tree()
    for moment, files in recording.crashes(recording.moments(states, rng), rng):
        lay_out(
            crashed, {name: data for name, data in files.items() if name != f"packs/{pack_name(MANIFEST)}"}
        )
        _keep_sealed_and_harm(crashed, identity, rng)
        try:
            if tree_at(crashed) != expected:  # a new record may lack its dictionary, and repair finds the old
                repair(crashed, check(crashed), SMALL_PACKS)
                require(tree_at(crashed) == expected, "some data was in no sealed pack")
        except Exception as error:
            raise Broken(f"seed {seed}, after {moment} events: {error}") from error
    return Counter(parity=states)


def _keep_sealed_and_harm(path: Path, identity: Identity, rng: random.Random) -> None:
    with contextlib.closing(Folder(path)) as disk:
        for number in disk.numbers():
            survey = Packs(disk, identity).survey(number)
            if survey.restored() == survey.raw:
                sector = rng.randrange(survey.size) // BLOCK
                overwrite(path / "packs" / pack_name(number), sector * BLOCK, bytes(BLOCK))
            else:
                disk.delete(number)
