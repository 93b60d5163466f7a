"""Makes the example store of a new format version: python -m tests.example_stores.make

It uses every record kind and codec. `expected.json`, and the file of each snapshot, is written from what was put
in, not from what is read back.
"""

import copy
import hashlib
import json
import stat
import sys
from pathlib import Path

from cfs import codecs
from cfs.store.format.records import FORMAT_VERSION
from cfs.store.model import ROOT
from cfs.store.store import create
from cfs.volume import Owner

from ..support import noise, open_volume, text

BLOCK = 4096
OWNER = Owner(1000, 100)
TIME = 1490219287_999999912


class Maker:
    def __init__(self, volume):
        self.volume, self.store = volume, volume.store
        self.expected, self.contents, self.snapshots = {}, {}, {}

    def add(self, parent, path, mode, data=b"", rdev=0, target=b"", xattrs=None):
        ino = self.volume.names.make(parent, path.rpartition(b"/")[2], mode, OWNER, rdev, target).ino
        if data:
            self.volume.data.write(ino, 0, data)
        for name, value in (xattrs or {}).items():
            self.volume.attributes.set_xattr(ino, name, value)
        self.expected[path.decode("latin-1")] = {
            "ino": ino,
            "mode": mode,
            "owner": list(OWNER),
            "mtime": TIME - ino,
            "rdev": rdev,
            "target": target.decode("latin-1"),
            "xattrs": {name.decode(): value.hex() for name, value in (xattrs or {}).items()},
            "sha256": hashlib.sha256(data).hexdigest(),
        }
        self.contents[path.decode("latin-1")] = bytearray(data)
        return ino

    def recode(self, ino, codec, dictionary=0, bases=()):
        self.store.commit()
        (block,) = self.store.tree().file_blocks(ino)
        record, data = self.store.read_record(block.ref.key)
        coder = codecs.get(codec.name, dictionary=self.store.dictionaries().get(dictionary))
        base = b"".join(map(self.store.read_block, bases))
        payload = coder.encode_against(data, base, 2 * BLOCK) if bases else coder.encode(data)
        record = record._replace(payload=payload, codec=codec.id, dictionary=dictionary, bases=bases)
        assert self.store.replace_block(block.ref, record)

    def near_copies(self, dictionary):
        """Enough of one base to earn it a spare. The other base's file goes."""
        folder, file = self.add(ROOT, b"near", stat.S_IFDIR | 0o755), stat.S_IFREG | 0o644
        texts = [text(1500, seed) for seed in (80, 81)]
        inos = [self.add(folder, b"near/base%d" % n, file, data) for n, data in enumerate(texts)]
        self.store.commit()
        self.store._parts.upkeep.seal_all()
        keys = tuple(block.ref.key for ino in inos for block in self.store.tree().file_blocks(ino))
        for n in range(18):
            data = texts[0][: 40 * n] + text(60, n) + texts[0][40 * n :] + texts[1][: 500 * (n % 2)]
            codec = codecs.spec_of(("lzh", "ppm", "mix")[n % 3])
            self.recode(
                self.add(folder, b"near/%d" % n, file, data), codec, dictionary * (n > 8), keys[: 1 + n % 2]
            )
        self.volume.names.unlink(folder, b"base1")
        del self.expected["near/base1"]

    def snapshot(self, name):
        for entry in self.expected.values():
            self.volume.attributes.set(entry["ino"], mtime=entry["mtime"])
        self.volume.snapshots.create(name.encode())
        self.snapshots[name] = copy.deepcopy(self.expected)

    def patch(self, path, offset, data):
        entry, volume = self.expected[path], self.volume
        volume.fsync()
        volume.data.write(entry["ino"], offset, data)
        self.contents[path][offset : offset + len(data)] = data
        entry["sha256"] = hashlib.sha256(self.contents[path]).hexdigest()

    def checkpointed_part(self):
        folder = self.add(ROOT, b"codecs", stat.S_IFDIR | 0o2755)
        dictionary = text(3000, seed=99)
        primed = self.store.add_dictionary(dictionary)
        for spec in codecs.SPECS.values():
            path = b"codecs/" + spec.name.encode()
            self.recode(self.add(folder, path, stat.S_IFREG | 0o644, text(900, spec.id)), spec)
            if spec.takes_dictionary:
                data = dictionary[500:1000] + text(300, spec.id)
                self.recode(self.add(folder, path + b".primed", stat.S_IFREG | 0o644, data), spec, primed)
        self.add(ROOT, b"raw", stat.S_IFREG | 0o4755, noise(300))
        self.add(
            ROOT, b"not utf-8 \xff\n", stat.S_IFREG | 0o600, xattrs={b"user.a": b"\0\1", b"user.empty": b""}
        )
        self.add(ROOT, b"symlink", stat.S_IFLNK | 0o777, target=b"codecs/lzh")
        self.add(ROOT, b"fifo", stat.S_IFIFO | 0o600)
        self.add(ROOT, b"socket", stat.S_IFSOCK | 0o700)
        self.add(ROOT, b"device", stat.S_IFCHR | 0o666, rdev=0x103)
        self.add(ROOT, b"doomed", stat.S_IFREG | 0o644, text(200, 97))
        self.add(ROOT, b"cut", stat.S_IFREG | 0o644, text(BLOCK + 100, 98), xattrs={b"user.doomed": b"1"})
        self.near_copies(primed)
        self.add(ROOT, b"patched", stat.S_IFREG | 0o644, text(BLOCK + 900, 96), xattrs={b"user.old": b"1"})
        self.patch("patched", 100, b"first patch")
        self.snapshot("deleted")
        self.snapshot("checkpointed")
        self.volume.snapshots.delete(b"deleted")
        del self.snapshots["deleted"]
        self.patch("patched", 105, b"second patch")
        self.volume.attributes.remove_xattr(self.expected["patched"]["ino"], b"user.old")
        self.expected["patched"]["xattrs"] = {}
        self.add(ROOT, b"later", stat.S_IFREG | 0o644, b"not in the first snapshot")

    def journalled_part(self):
        volume = self.volume
        self.snapshot("journalled")
        self.patch("patched", BLOCK + 890, b"a patch that makes it longer")
        volume.names.unlink(ROOT, b"doomed")
        del self.expected["doomed"]
        cut = self.expected["cut"]
        volume.attributes.set(cut["ino"], size=700)
        volume.attributes.remove_xattr(cut["ino"], b"user.doomed")
        cut |= {"sha256": hashlib.sha256(text(BLOCK + 100, 98)[:700]).hexdigest(), "xattrs": {}}
        shared = b"shared block\n".ljust(BLOCK, b".")
        sparse = self.add(
            ROOT, b"sparse", stat.S_IFREG | 0o644, shared + bytes(2 * BLOCK) + shared + bytes(9)
        )
        volume.names.link(sparse, ROOT, b"hard link")
        self.expected["hard link"] = self.expected["sparse"]
        for entry in self.expected.values():
            volume.attributes.set(entry["ino"], mtime=entry["mtime"])


def main():
    folder = Path(__file__).parent / f"v{FORMAT_VERSION}"
    if folder.exists():
        sys.exit(f"{folder} exists, and a released example is never made again")
    create(folder / "store", BLOCK)
    (folder / "store" / "config.yaml").write_text("store:\n  parity: 5%\n")
    with open_volume(folder / "store") as volume:
        maker = Maker(volume)
        maker.checkpointed_part()
        volume.store.compact()
        maker.journalled_part()
    trees = {"expected.json": maker.expected} | {
        f"{name}.json": tree for name, tree in maker.snapshots.items()
    }
    for name, tree in trees.items():
        lines = [f" {json.dumps(path)}: {json.dumps(entry)}" for path, entry in tree.items()]
        (folder / name).write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main()
