"""Power cuts while the first writer upgrades a store of format 1."""

from __future__ import annotations

import random
import shutil
import stat
from collections import Counter
from pathlib import Path

from cfs.check.report import Fault
from cfs.check.verify import check
from cfs.store.format.records import FORMAT_VERSION
from cfs.store.index import NAME
from cfs.store.model import PURGE, ROOT
from cfs.store.store import Mode, Store
from cfs.volume.walk import Walk

from . import Broken, require
from .power import open_volume
from .recording import Recording, lay_out
from .workload import OWNER, SMALL_PACKS

_EXAMPLE = Path(__file__).parents[2] / "tests/example_stores/v1/store"
_LATER = b"written after the upgrade"


def during_upgrade(folder: Path, seed: int, states: int) -> Counter[str]:
    """With an odd seed, a crash has left the old store's last pack unsealed."""
    rng, path = random.Random(seed), folder / "store"
    shutil.copytree(_EXAMPLE, path)
    if seed % 2:
        with Store(path, Mode.READ) as store:
            last = store._parts.index.layout.packs()[-1]
        with max((path / "packs").glob("*.pack")).open("r+b") as file:
            file.truncate(last.size)
        (path / NAME).unlink()
    expected = _describe(path)
    recording = Recording(path)
    with open_volume(path, recording.make_backend) as volume:
        upgraded = len(recording.events)
        volume.data.write(volume.names.make(ROOT, _LATER, stat.S_IFREG, OWNER).ino, 0, _LATER)
        volume.store.compact(PURGE)

    counts: Counter[str] = Counter()
    early = [rng.randint(0, upgraded) for _ in range(states // 2)]
    for moment, files in recording.crashes(sorted(early + recording.moments(states - len(early), rng)), rng):
        try:
            lay_out(folder / "crashed", files)
            _recover(folder / "crashed", expected)
        except Exception as error:
            raise Broken(f"seed {seed}, after {moment} events of an upgrade: {error}") from error
        counts["upgrade" if moment <= upgraded else "first work"] += 1
    return counts


def _recover(path: Path, expected: list[object]) -> None:
    require(_describe(path) == expected, "the tree has changed")
    problems = [
        p for p in check(path, quick=True).problems if p.kind not in (Fault.INDEX, Fault.PACK_MENDABLE)
    ]
    require(not problems, f"fsck before mounting: {problems}")
    open_volume(path).close()
    require(not (problems := check(path).problems), f"fsck after mounting: {problems}")
    (path / NAME).unlink()
    require(_describe(path) == expected, "the packs alone give another tree")
    with Store(path, Mode.READ) as store:
        require(store.statistics().format_version == FORMAT_VERSION, "it was not upgraded")


def _describe(path: Path) -> list[object]:
    """Return all that the old store had. A block's key stands for its bytes, as fsck checks."""
    with Store(path, Mode.READ, SMALL_PACKS) as store:
        tree = store.tree()
        top = tree.inode(ROOT)
        assert top
        return [
            (place.path(), inode, tree.xattrs(inode.ino), list(tree.extents_from(inode.ino)))
            for place, inode, _ in Walk(tree, top)
            if inode and place.depth and place.name != _LATER
        ]
