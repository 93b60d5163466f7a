def create(blocks: tuple[tuple[bytes, int, int, float, float, float, bool], ...], /) -> object:
    """Each is (features, size, its largest base's size, weight, toll for any base, price of each, takes none)."""

def gain(cover: object, number: int, /) -> float:
    """Return what the others would save if a block became a base, less what it now saves itself."""

def promote(cover: object, number: int, /) -> None:
    """Make a block a base, and give it to each block that gains by that."""

def outcome(cover: object, number: int, /) -> tuple[int, int, float]:
    """Return a block's bases, each -1 for none, and what they save it."""
