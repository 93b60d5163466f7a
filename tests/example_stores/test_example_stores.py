import hashlib
import json
import shutil
import stat
from functools import partial
from pathlib import Path

import pytest

from cfs import codecs
from cfs.check.verify import verify
from cfs.store.format.records import FORMAT_VERSION
from cfs.store.model import ROOT, Kind
from cfs.store.model import SNAPSHOTS as FIRST_IN_SNAPSHOTS

from ..support import get, noise, open_volume, put
from . import reader_v1, reader_v2

HERE = Path(__file__).parent
VERSIONS = range(1, FORMAT_VERSION + 1)
SNAPSHOTS = {1: [], 2: ["checkpointed", "journalled"]}


def expected(version, name="expected"):
    return json.loads((HERE / f"v{version}" / f"{name}.json").read_text())


def entry(inode, xattrs, content):
    return {
        "ino": inode["ino"] % FIRST_IN_SNAPSHOTS,
        "mode": inode["mode"],
        "owner": [inode["uid"], inode["gid"]],
        "mtime": inode["mtime"],
        "rdev": inode["rdev"],
        "target": inode["target"].decode("latin-1"),
        "xattrs": {name.decode(): value.hex() for name, value in xattrs.items()},
        "sha256": hashlib.sha256(content() if stat.S_ISREG(inode["mode"]) else b"").hexdigest(),
    }


def walk(volume, ino=ROOT, prefix=""):
    found = {}
    for _, name, inode in volume.names.entries(volume.names.list(ino)):
        path = prefix + name.decode("latin-1")
        xattrs = volume.attributes.xattrs(inode.ino)
        found[path] = entry(
            inode._asdict(), xattrs, lambda inode=inode: volume.data.read(inode.ino, 0, inode.size)
        )
        if stat.S_ISDIR(inode.mode):
            found |= walk(volume, inode.ino, path + "/")
    return found


@pytest.mark.parametrize("version", VERSIONS)
@pytest.mark.parametrize("state", ["as it was", "without its index", "with a bad sector in each pack"])
def test_store_of_each_released_version_opens_whole_and_takes_writes(tmp_path, version, state):
    store = shutil.copytree(HERE / f"v{version}" / "store", tmp_path / "store")
    if state != "as it was":
        (store / "index.db").unlink()
    for pack in (store / "packs").glob("*.pack") if "bad sector" in state else ():
        pack.write_bytes(bytes(4096) + pack.read_bytes()[4096:])
    with open_volume(store) as volume:
        assert walk(volume) == expected(version)
        snapshots = {one.name.decode(): walk(volume, one.root) for one in volume.store.tree().snapshots()}
        assert snapshots == {name: expected(version, name) for name in SNAPSHOTS[version]}
        put(volume, "new", b"new")
    with open_volume(store) as volume:
        assert get(volume, "new") == b"new"
        assert not verify(volume.store).problems


def test_example_uses_every_record_kind_and_codec():
    packs = (HERE / "v2/store/packs").glob("*.pack")
    records = [record for pack in packs for record in reader_v2.records(pack.read_bytes())]
    assert {record["kind"] for record in records} == set(Kind)
    blocks = [record for record in records if record["kind"] == Kind.BLOCK]
    assert {(record["codec"], bool(record["dictionary"])) for record in blocks} == {(codecs.RAW, False)} | {
        (spec.id, primed) for spec in codecs.SPECS.values() for primed in {False, spec.takes_dictionary}
    }
    assert {(len(record["bases"]), record["spare"]) for record in blocks} == {
        (0, False),
        (0, True),
        (1, False),
        (2, False),
    }


def read(tree, inode_of, content_of):
    found, folders = {}, [(ROOT, "")]
    for folder, prefix in folders:
        for (parent, name), ino in tree.names.items():
            if parent == folder and ino:
                path = prefix + name.decode("latin-1")
                xattrs = {
                    key[1]: value for key, value in tree.xattrs.items() if key[0] == ino and value is not None
                }
                found[path] = entry(inode_of(ino), xattrs, partial(content_of, ino))
                folders.append((ino, path + "/"))
    return found


def test_format_pages_are_enough_to_read_the_examples():
    old = reader_v1.Reader(HERE / "v1/store")
    assert read(old, old.inodes.get, old.content) == expected(1)
    new = reader_v2.Reader(HERE / "v2/store")
    trees = {"expected": new.live} | {name.decode(): tree for name, tree in new.snapshots.values()}
    found = {
        name: read(tree, partial(new.inode, tree), partial(new.content, tree)) for name, tree in trees.items()
    }
    assert found == {name: expected(2, name) for name in ["expected", *SNAPSHOTS[2]]}
    reader_v2.check_table_and_manifest(HERE / "v2/store")


def test_packs_are_written_as_the_format_page_says(store):
    with open_volume(store) as volume:
        ino = put(volume, "f", noise(3_900_000))
    for pack in (store / "packs").glob("*.pack"):
        reader_v1.check_seal(pack.read_bytes(), reader_v2.records)
    reader_v2.check_table_and_manifest(store)
    reader = reader_v2.Reader(store)
    assert reader.content(reader.live, ino) == noise(3_900_000)
