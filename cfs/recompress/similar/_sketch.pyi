from array import array

from ...codecs import Bytes

def features(data: Bytes, most: int, /) -> bytes:
    """Return four bytes for each of the `most` windows of `data` that hash lowest, the lowest first."""

def enter(table: array[int], sketch: bytes, number: int, /) -> None:
    """File a number from 1 to 2**24 - 1 under each three bytes of `sketch`."""

def look_up(table: array[int], sketch: bytes, /) -> list[int]:
    """Return the numbers that are filed under each three bytes of `sketch`, and a few that are not."""
