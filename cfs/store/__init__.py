"""The store: packs of records, the journal, and the index over them. docs/format.md has the bytes."""
