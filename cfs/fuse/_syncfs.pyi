from pathlib import Path

def sync_own_mount(point: Path, device: int, /) -> None:
    """Have the kernel write back a mount's dirty pages. Raises OSError if `point` no longer leads to it."""
