"""A reader of whole stores that follows docs/formats/version-1.md, and uses only the codecs from cfs."""

import io
import struct

from blake3 import blake3
from xxhash import xxh3_64_intdigest as xxh

from cfs import codecs

U32, U64 = (1 << 32) - 1, (1 << 64) - 1
SECTOR = 4096
INODE = (
    "ino",
    "mode",
    "uid",
    "gid",
    "nlink",
    "size",
    "atime",
    "mtime",
    "ctime",
    "parent",
    "rdev",
    "edits",
    "target",
)
TABLES = ("nn", "n", "n" * 12 + "s", "nns", "nnss", "nnk")


def records(pack):
    assert pack[:12] == b"cfs pack\1\0\0\0" and pack[36:40] == struct.pack("<I", xxh(pack[:36]) & U32)
    seed = xxh(pack[:40])
    marker = bytes([seed & 0x7F | 1, seed >> 8 & 0xFF | 0x80])
    at = 40
    while 0 <= (at := pack.find(marker, at)) <= len(pack) - 32:
        checksum, word, dictionary, tag = struct.unpack_from("<IQH16s", pack, at + 2)
        payload = pack[at + 32 : at + 32 + (word >> 13 & (1 << 28) - 1)]
        if checksum != xxh(payload, xxh(pack[at + 6 : at + 32], seed + at & U64)) & U32:
            at += 1
            continue
        yield {
            "kind": word & 7,
            "probe": word >> 3 & 3,
            "codec": word >> 5 & 255,
            "size": word >> 41,
            "dictionary": dictionary,
            "tag": tag,
            "payload": payload,
            "at": at,
        }
        at += 32 + len(payload)


def frames(record):
    stream, content = io.BytesIO(record["payload"]), b""
    while header := stream.read(8):
        size, length = struct.unpack("<II", header)
        body = stream.read(length)
        content += body if size == length else codecs.by_id(record["codec"]).decode(body, size)
    return content


def column(stream, kind, count):
    if kind == "k":
        return struct.unpack(f"<{count}q", stream.read(8 * count))
    first = stream.read(1)[0]
    if kind == "s" and first:
        return [stream.read(length) for length in column(stream, "n", count)]
    if kind == "s":
        return [b"".join(iter(lambda: stream.read(1), b"\0")) for _ in range(count)]
    values, value = [], 0
    for digits in zip(*[stream.read(count) for _ in range(first)], strict=True):
        folded = int.from_bytes(bytes(digits), "little")
        value = value + (folded >> 1 ^ -(folded & 1)) & U64
        values.append(value - (value >> 63 << 64))
    return values


class Reader:
    def __init__(self, store):
        packs = [path.read_bytes() for path in sorted((store / "packs").glob("*.pack"))]
        self.block_size, self.volume = struct.unpack_from("<I16s", packs[0], 12)
        self.blocks, self.notes = {}, {}
        self.inodes, self.names, self.xattrs, self.extents = {}, {}, {}, {}
        for record in (record for pack in packs for record in records(pack)):
            if record["kind"] == 1:
                self.blocks[struct.unpack_from("<q", record["tag"], 2 * record["probe"])[0] or 1] = record
            elif record["kind"] != 5:
                self.notes[(record["kind"], *struct.unpack("<QII", record["tag"]))] = record
        seq, last = max((key[1:3] for key in self.notes if key[0] == 3 and key[3]), default=(0, -1))
        for part in range(last + 1):
            self.apply(self.notes[3, seq, part, part == last])
        while record := self.notes.get((2, seq := seq + 1, 0, 1)):
            self.apply(record)

    def apply(self, record):
        stream = io.BytesIO(frames(record))
        counts = struct.unpack("<Q6I", stream.read(32))[1:]
        cuts, gone, inodes, names, xattrs, extents = (
            list(zip(*[column(stream, kind, count) for kind in kinds], strict=True)) if count else []
            for kinds, count in zip(TABLES, counts, strict=True)
        )
        assert not stream.read()
        for ino, first in [*cuts, *((ino, 0) for (ino,) in gone)]:
            self.extents = {at: key for at, key in self.extents.items() if at[0] != ino or at[1] < first}
        for (ino,) in gone:
            self.inodes.pop(ino, None)
        self.inodes |= {row[0]: dict(zip(INODE, row, strict=True)) for row in inodes}
        self.names |= {(parent, name): ino for parent, ino, name in names}
        self.xattrs |= {(ino, name): value if present else None for ino, present, name, value in xattrs}
        self.extents |= {(ino, number): key for ino, number, key in extents}

    def content(self, ino):
        size = self.inodes[ino]["size"]
        keys = [self.extents.get((ino, number)) for number in range(-(-size // self.block_size))]
        return b"".join((self.block(key) if key else b"").ljust(self.block_size, b"\0") for key in keys)[
            :size
        ]

    def block(self, key):
        record = self.blocks[key]
        data = record["payload"]
        if record["codec"]:
            dictionary = frames(self.notes[4, record["dictionary"], 0, 1]) if record["dictionary"] else None
            data = codecs.by_id(record["codec"], dictionary).decode(data, record["size"])
        assert blake3(data, key=self.volume * 2).digest(16) == record["tag"]
        return data


def times(a, b):
    product = 0
    for bit in range(8):
        product ^= a * (b >> bit & 1)
        a = a << 1 ^ 0x11D * (a >> 7)
    return product


def check_seal(pack, records=records):
    front, back = (record for record in records(pack) if record["kind"] == 5)
    size, rows, parity_rows = struct.unpack("<QII", front["tag"])
    sectors = -(-size // SECTOR)
    width = -(-sectors // rows) * SECTOR
    grid = pack[:size].ljust(rows * width, b"\0")
    parity = b""
    for row in range(parity_rows):
        total = 0
        for place in range(rows):
            inverse = next(x for x in range(256) if times(x, rows + row ^ place) == 1)
            table = bytes(times(x, inverse) for x in range(256))
            total ^= int.from_bytes(grid[place * width : (place + 1) * width].translate(table), "little")
        parity += total.to_bytes(width, "little")
    start = -(-(size + 32 + len(front["payload"])) // SECTOR) * SECTOR
    assert (front["at"], back["at"]) == (size, start + len(parity))
    assert pack[start : back["at"]] == parity
    covered = grid[: sectors * SECTOR] + parity
    sums = [xxh(covered[at : at + SECTOR]) & U32 for at in range(0, len(covered), SECTOR)]
    assert front["payload"] == back["payload"] == struct.pack(f"<{len(sums)}I", *sums)
    assert pack[-44:] == struct.pack("<I", 32 + len(back["payload"])) + pack[:40]
