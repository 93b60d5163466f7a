import hashlib
import json
import shutil
import stat
from pathlib import Path

import pytest

from cfs import codecs
from cfs.check.verify import verify
from cfs.store.model import ROOT, Kind

from ..support import get, noise, open_volume, put
from . import reader_v1

HERE = Path(__file__).parent
VERSIONS = [1]


def expected(version):
    return json.loads((HERE / f"v{version}" / "expected.json").read_text())


def entry(inode, xattrs, content):
    return {
        "ino": inode["ino"],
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
    for pack in (store / "packs").iterdir() if "bad sector" in state else ():
        pack.write_bytes(bytes(4096) + pack.read_bytes()[4096:])
    with open_volume(store) as volume:
        assert walk(volume) == expected(version)
        put(volume, "new", b"new")
    with open_volume(store) as volume:
        assert get(volume, "new") == b"new"
        assert not verify(volume.store).problems


def test_example_uses_every_record_kind_and_codec():
    packs = (HERE / "v1" / "store" / "packs").iterdir()
    records = [record for pack in packs for record in reader_v1.records(pack.read_bytes())]
    assert {record["kind"] for record in records} == set(Kind)
    used = {
        (record["codec"], bool(record["dictionary"])) for record in records if record["kind"] == Kind.BLOCK
    }
    assert used == {(codecs.RAW, False)} | {
        (spec.id, primed) for spec in codecs.SPECS.values() for primed in {False, spec.takes_dictionary}
    }


def test_format_page_is_enough_to_read_the_example():
    reader = reader_v1.Reader(HERE / "v1" / "store")
    found, folders = {}, [(ROOT, "")]
    for folder, prefix in folders:
        for (parent, name), ino in reader.names.items():
            if parent == folder and ino:
                path = prefix + name.decode("latin-1")
                xattrs = {
                    key[1]: value
                    for key, value in reader.xattrs.items()
                    if key[0] == ino and value is not None
                }
                found[path] = entry(reader.inodes[ino], xattrs, lambda ino=ino: reader.content(ino))
                folders.append((ino, path + "/"))
    assert found == expected(1)


def test_seals_are_written_as_the_format_page_says(store):
    with open_volume(store) as volume:
        ino = put(volume, "f", noise(3_900_000))
    for pack in (store / "packs").iterdir():
        reader_v1.check_seal(pack.read_bytes())
    assert reader_v1.Reader(store).content(ino) == noise(3_900_000)
