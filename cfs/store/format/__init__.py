"""Bytes to values and back, with no I/O. docs/format.md describes the bytes."""
