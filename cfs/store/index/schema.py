"""The index's tables. They can be rebuilt from the packs, so a change here needs only a new VERSION."""

VERSION = 0x63667301
"""Kept as SQLite's application id. An index with another is rebuilt."""

PAGE_SIZE = 1024
"""Each table takes whole pages, which a small store would notice at the usual 4 KiB."""

TABLES = """
CREATE TABLE facts (name TEXT PRIMARY KEY, value) WITHOUT ROWID;

-- atime and ctime are kept XOR mtime: they are often close or equal, and SQLite stores small numbers short.
CREATE TABLE inodes (
  ino INTEGER PRIMARY KEY, mode, uid, gid, nlink, size, atime, mtime, ctime, parent, rdev, edits, target);
CREATE INDEX orphans ON inodes (ino) WHERE nlink = 0;
CREATE TABLE names (parent, name, ino, PRIMARY KEY (parent, name)) WITHOUT ROWID;
CREATE TABLE xattrs (ino, name, value, PRIMARY KEY (ino, name)) WITHOUT ROWID;
CREATE TABLE extents (ino, number, key INTEGER, PRIMARY KEY (ino, number)) WITHOUT ROWID;

-- A block that no file uses keeps its row until its pack is compacted: it may be written again.
CREATE TABLE blocks (
  key INTEGER PRIMARY KEY, pack DEFAULT 0, offset DEFAULT 0, length DEFAULT 0, size DEFAULT 0,
  codec DEFAULT 0, dictionary DEFAULT 0, written DEFAULT 0, refs DEFAULT 0, tried DEFAULT 0);
CREATE INDEX unused ON blocks (pack) WHERE refs = 0;
CREATE TABLE notes (kind, number, part, pack, offset, length, last,
  PRIMARY KEY (kind, number, part, pack)) WITHOUT ROWID;
CREATE TABLE packs (number INTEGER PRIMARY KEY, size DEFAULT 0, sealed DEFAULT 0, live DEFAULT 0);
CREATE TABLE tallies (codec, dictionary, blocks, size, length, PRIMARY KEY (codec, dictionary)) WITHOUT ROWID;

-- Hints for the recompressor. A bucket is a run of inode numbers.
CREATE TABLE agenda (bucket INTEGER PRIMARY KEY, due, gain);
CREATE TABLE usage (ino INTEGER PRIMARY KEY, last, since, reads);
"""

_USE = """INSERT INTO blocks (key, refs) VALUES (new.key, 1) ON CONFLICT DO UPDATE SET refs = refs + 1;"""
_DROP = """UPDATE blocks SET refs = refs - 1 WHERE key = old.key;"""

# Triggers keep every count, so no commit and no question about totals has to scan.
TRIGGERS = f"""
CREATE TRIGGER extent_added AFTER INSERT ON extents BEGIN {_USE} END;
CREATE TRIGGER extent_removed AFTER DELETE ON extents BEGIN {_DROP} END;
CREATE TRIGGER extent_changed AFTER UPDATE OF key ON extents BEGIN {_USE} {_DROP} END;

CREATE TRIGGER block_left AFTER UPDATE ON blocks
WHEN old.refs > 0 AND old.pack AND (new.refs = 0 OR (new.pack, new.offset) != (old.pack, old.offset)) BEGIN
  UPDATE packs SET live = live - old.length WHERE number = old.pack;
  UPDATE tallies SET blocks = blocks - 1, size = size - old.size, length = length - old.length
  WHERE codec = old.codec AND dictionary = old.dictionary;
END;
CREATE TRIGGER block_arrived AFTER UPDATE ON blocks
WHEN new.refs > 0 AND new.pack AND (old.refs = 0 OR (new.pack, new.offset) != (old.pack, old.offset)) BEGIN
  UPDATE packs SET live = live + new.length WHERE number = new.pack;
  INSERT INTO tallies VALUES (new.codec, new.dictionary, 1, new.size, new.length)
  ON CONFLICT DO UPDATE SET blocks = blocks + 1, size = size + new.size, length = length + new.length;
END;

CREATE TRIGGER inode_added AFTER INSERT ON inodes BEGIN
  UPDATE facts SET value = value + 1 WHERE name = 'inodes';
END;
CREATE TRIGGER inode_removed AFTER DELETE ON inodes BEGIN
  UPDATE facts SET value = value - 1 WHERE name = 'inodes';
END;
"""
