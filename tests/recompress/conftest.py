import contextlib

import pytest

from cfs import codecs, config
from cfs.control.service import Service
from cfs.recompress import link, passes
from cfs.recompress.policy import Orders
from cfs.recompress.worker import Worker
from cfs.store.store import create

from ..support import open_volume


class Bench:
    """A volume with a recompressor in the same process."""

    def __init__(self, path, policy):
        self.path = path
        self.volume = open_volume(path, config=config.parse(policy, "test"))
        self.store = self.volume.store
        self.link = link.in_process(self.store, Service(self.store, policy, self.volume))

    def worker(self, **orders):
        self.store.commit()
        return Worker(self.link, Orders(**orders))

    def recompress(self, *paths, **orders):
        worker = self.worker(**{"now": True, **orders})
        passes.recompress(self.link, worker, paths, lambda total: contextlib.nullcontext(lambda done: None))
        self.link.call("compact", effort="purge" if orders.get("retrain") else "thorough")
        return worker.summary

    def inode(self, path):
        return self.volume.names.resolve(path.encode())

    def refs(self, path):
        self.store.commit()
        return [block.ref for block in self.store.tree().file_blocks(self.inode(path).ino)]

    def codecs(self, path):
        return {codecs.name_of(ref.codec) for ref in self.refs(path)}


@pytest.fixture
def bench(tmp_path):
    """Call it with a policy. Dictionaries are off unless that speaks of them."""
    with contextlib.ExitStack() as stack:

        def make(policy=""):
            if not (tmp_path / "store").exists():
                create(tmp_path / "store", block_size=16 << 10)
            stack.close()
            if "dictionaries" not in policy:
                policy += "\ndictionaries: {enabled: false}"
            made = Bench(tmp_path / "store", policy)
            stack.callback(made.volume.close)
            return made

        yield make
