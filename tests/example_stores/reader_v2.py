"""A reader of whole stores that follows docs/format.md, and uses only the codecs from cfs."""

import copy
import io
import struct

from blake3 import blake3
from xxhash import xxh3_64_intdigest as xxh

from cfs import codecs

from .reader_v1 import INODE, U32, U64, frames

CHANGES = ("n", "nn", "n", "n" * 12 + "sn", "nns", "nnss", "nnn", "nnnnn", "nnnns", "n")
OLD_ROWS = ("n" * 13 + "sn", "nsnn", "nsnns", "nnnns")


def records(pack):
    assert pack[:12] == b"cfs pack\2\0\0\0" and pack[36:40] == struct.pack("<I", xxh(pack[:36]) & U32)
    seed = xxh(pack[:40])
    marker = bytes([seed & 0x7F | 1, seed >> 8 & 0xFF | 0x80])
    at = 40
    while 0 <= (at := pack.find(marker, at)) <= len(pack) - 32:
        checksum, word, dictionary, tag = struct.unpack_from("<IQH16s", pack, at + 2)
        kind, length = word & 7, word >> 13 & (1 << 28) - 1
        bases, length = divmod(length, 1 << 26) if kind == 1 else (0, length)
        start = at + 32 + 8 * (bases % 3)
        payload = pack[start : start + length]
        if checksum != xxh(payload, xxh(pack[at + 6 : start], seed + at & U64)) & U32:
            at += 1
            continue
        yield {
            "kind": kind,
            "key": struct.unpack_from("<q", tag, 2 * (word >> 3 & 3))[0] or 1,
            "codec": word >> 5 & 255,
            "size": word >> 41,
            "dictionary": dictionary,
            "tag": tag,
            "bases": struct.unpack_from(f"<{bases % 3}q", pack, at + 32),
            "spare": bases == 3,
            "payload": payload,
            "at": at,
            "length": start + length - at,
        }
        at = start + length


def varint(stream):
    first = stream.read(1)[0]
    if first < 0xF8:
        return first if first < 0x80 else 128 + (first - 0x80) * 256 + stream.read(1)[0]
    return int.from_bytes(stream.read(first - 0xF7), "big")


def numbers(stream, count, left=()):
    width, mode = divmod(stream.read(1)[0], 16)
    values = [] if mode else [0] * count
    while len(values) < count:
        values.append(int.from_bytes(stream.read(width), "big") if width else varint(stream))
        if not width and not values[-1]:
            values += [0] * varint(stream)
    column, number = [], 0
    for row, value in enumerate(values):
        step = value >> 1 ^ -(value & 1)
        if mode >= 4:
            other = left[3 - mode][row]
            number = step + (other if isinstance(other, int) else 0)
        else:
            number = value if mode < 2 else step + number + (mode == 3)
        column.append((number + (1 << 63) & U64) - (1 << 63))
    return column


def strings(stream, count):
    if stream.read(1)[0]:
        return [b"".join(iter(lambda: stream.read(1), b"\0")) for _ in range(count)]
    column = [b""]
    for front, back, middle in zip(*[numbers(stream, count) for _ in range(3)], strict=True):
        above = column[-1]
        column.append(above[:front] + stream.read(middle) + above[len(above) - back :])
    return column[1:]


def sections(data, layout):
    stream, tables = io.BytesIO(data), [[] for _ in layout]
    while which := stream.read(1):
        count, columns = varint(stream), []
        for kind in layout[which[0]]:
            columns.append(strings(stream, count) if kind == "s" else numbers(stream, count, columns))
        tables[which[0]] += zip(*columns, strict=True)
    return tables


def check_table_and_manifest(store):
    (listing,) = records((store / "packs/manifest").read_bytes())
    listed = sections(listing["payload"], ("nn", "nnn", "nns", "nn"))[1]
    assert [f"{row[0]:08d}.pack" for row in listed] == sorted(
        path.name for path in store.glob("packs/*.pack")
    )
    for number, size, digest in listed:
        flags, *held, table, seal, _ = records((store / f"packs/{number:08d}.pack").read_bytes())
        assert (flags["kind"], table["kind"], table["at"] + table["length"]) == (7, 6, size)
        assert table["payload"][-4:] == struct.pack("<I", table["length"])
        assert digest == xxh(seal["payload"][: 4 * -(-size // 4096)]) - (1 << 63)
        blocks, notes, bases = sections(table["payload"][:-4], ("nnnnnn", "nnnnnn", "nnn"))
        own = [record for record in held if record["kind"] == 1 and not record["spare"]]
        for rows, wanted in ((blocks, own), (notes, [record for record in held if record not in own])):
            end = 72
            for (gap, length, *rest), record in zip(rows, wanted, strict=True):
                assert (end + gap, length, *rest) == (record["at"], record["length"], *described(record))
                end += gap + length
        assert bases == [(row, *record["bases"], 0)[:3] for row, record in enumerate(own) if record["bases"]]


def described(record):
    if record["spare"]:
        return 1, (record["key"] & U64) >> 1, record["key"] & 1, record["dictionary"] << 8 | record["codec"]
    if record["kind"] == 1:
        return record["size"], record["codec"], record["dictionary"], record["key"]
    return record["kind"], *struct.unpack("<QII", record["tag"])


class Tree:
    def __init__(self):
        self.inodes, self.names, self.xattrs, self.extents = {}, {}, {}, {}


class Reader:
    def __init__(self, store):
        packs = [path.read_bytes() for path in sorted((store / "packs").glob("*.pack"))]
        self.block_size, self.volume = struct.unpack_from("<I16s", packs[0], 12)
        self.blocks, self.notes, self.snapshots = {}, {}, {}
        self.live, self.old_rows = Tree(), [[] for _ in OLD_ROWS]
        for record in (record for pack in packs for record in records(pack)):
            if record["kind"] == 1 and not record["spare"]:
                self.blocks[record["key"]] = record
            elif record["kind"] in (2, 3, 4):
                self.notes[(record["kind"], *struct.unpack("<QII", record["tag"]))] = record
        seq, last = max((key[1:3] for key in self.notes if key[0] == 3 and key[3]), default=(0, -1))
        for part in range(last + 1):
            self.apply(self.notes[3, seq, part, part == last])
        self.old_rows = [[] for _ in OLD_ROWS]
        while record := self.notes.get((2, seq := seq + 1, 0, 1)):
            self.apply(record)

    def apply(self, record):
        assert record["size"] == 2
        tables, tree = sections(frames(record), CHANGES + OLD_ROWS), self.live
        _, cuts, gone, inodes, names, xattrs, extents, patches, snapshots, deleted, *old_rows = tables
        for ino, first in [*cuts, *((ino, 0) for (ino,) in gone)]:
            tree.extents = {at: held for at, held in tree.extents.items() if at[0] != ino or at[1] < first}
        for (ino,) in gone:
            tree.inodes.pop(ino, None)
        tree.inodes |= {row[0]: row for row in inodes}
        tree.names |= {(parent, name): ino for parent, ino, name in names}
        tree.xattrs |= {(ino, name): value if present else None for ino, present, name, value in xattrs}
        tree.extents |= {(ino, number): (key, []) for ino, number, key in extents}
        for ino, number, *patch in patches:
            tree.extents[ino, number][1].append(patch)
        for held, rows in zip(self.old_rows, old_rows, strict=True):
            held += rows
        for number, *_, name in snapshots:
            self.snapshots[number] = name, self.as_of(number)
        for (number,) in deleted:
            self.snapshots.pop(number, None)

    def as_of(self, number):
        tree = copy.deepcopy(self.live)
        inodes, names, xattrs, extents = (
            sorted(
                (row for row in rows if row[width] >= number), reverse=True
            )  # so the lowest label comes last
            for rows, width in zip(self.old_rows, (1, 2, 2, 2), strict=True)
        )
        tree.inodes |= {ino: (ino, *rest) for ino, _, *rest in inodes}
        tree.names |= {(parent, name): ino for parent, name, _, ino in names}
        tree.xattrs |= {(ino, name): value if present else None for ino, name, _, present, value in xattrs}
        tree.extents |= {
            (ino, n): (key, list(struct.iter_unpack("<IIq", more))) for ino, n, _, key, more in extents
        }
        return tree

    def inode(self, tree, ino):
        return dict(zip((*INODE, "btime"), tree.inodes[ino], strict=True))

    def content(self, tree, ino):
        size, data = self.inode(tree, ino)["size"], b""
        for number in range(-(-size // self.block_size)):
            key, patches = tree.extents.get((ino, number), (0, []))
            block = bytearray(self.block(key).ljust(self.block_size, b"\0"))
            for offset, length, patch in patches:
                block[offset : offset + length] = self.block(patch).ljust(length, b"\0")
            data += block
        return data[:size]

    def block(self, key):
        if not key:
            return b""
        record = self.blocks[key]
        data = record["payload"]
        if record["codec"]:
            dictionary = frames(self.notes[4, record["dictionary"], 0, 1]) if record["dictionary"] else None
            codec, base = (
                codecs.by_id(record["codec"], dictionary),
                b"".join(map(self.block, record["bases"])),
            )
            data = (
                codec.decode_against(data, record["size"], base)
                if base
                else codec.decode(data, record["size"])
            )
        assert blake3(data, key=self.volume * 2).digest(16) == record["tag"]
        return data
