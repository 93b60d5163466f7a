from ...codecs import Bytes

def multiply(matrix: Bytes, columns: int, shards: Bytes, path: int = 0, /) -> list[bytes]:
    """Return, for each row of `matrix`, the sum of its factors times the shards, in GF(2^8). It releases the GIL.

    `shards` holds `columns` shards of one size, end to end. `path` is a place in `paths()`.
    """

def products(factor: int, /) -> bytes:
    """Return `factor` times each of the 256 bytes."""

def paths() -> list[str]:
    """Name the versions of the loop that this processor can run, quickest first."""
