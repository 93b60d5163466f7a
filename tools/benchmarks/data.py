"""Finds and loads the data that the suites measure on. A data set is a dict of name to content."""

from __future__ import annotations

import os
import sysconfig
import zipfile
from collections.abc import Callable, Container, Iterable, Iterator
from pathlib import Path

from . import BenchError

CHECKOUT = Path(__file__).resolve().parents[2]
BLOCK_SIZE = 128 << 10
CHUNK = 1 << 20
MB = 1_000_000

CALGARY_14 = (
    *("bib", "book1", "book2", "geo", "news", "obj1", "obj2"),
    *("paper1", "paper2", "pic", "progc", "progl", "progp", "trans"),
)


def use_corpus(folder: Path) -> None:
    """Look for the corpora in `folder` from now on, in child processes too."""
    os.environ["CFS_CORPUS"] = str(folder.resolve())


def corpus_folder(name: str) -> Path:
    """Return the folder of the corpus `name`, or say where to put it."""
    folder = Path(os.environ.get("CFS_CORPUS") or CHECKOUT.parent / "shared" / "corpus") / name
    if not folder.is_dir():
        raise BenchError(
            f"the {name.title()} corpus is not at {folder}; it is public, but not part of cfs. "
            f"Put its files in DIR/{name}, then pass --corpus DIR or set CFS_CORPUS"
        )
    return folder


def calgary(names: Iterable[str] = CALGARY_14) -> dict[str, bytes]:
    """Return the Calgary files: the usual 14, or those named."""
    folder = corpus_folder("calgary")
    try:
        return {name: (folder / name).read_bytes() for name in names}
    except OSError as error:
        raise BenchError(f"the Calgary corpus is incomplete: {error.filename}: {error.strerror}") from None


def silesia() -> dict[str, bytes]:
    """Return whichever Silesia files are there, out of their zips."""
    folder = corpus_folder("silesia")
    files: dict[str, bytes] = {}
    for path in sorted(folder.glob("*.zip")):
        try:
            with zipfile.ZipFile(path) as archive:
                files.update(
                    (item.filename, archive.read(item)) for item in archive.infolist() if item.file_size
                )
        except zipfile.BadZipFile as error:
            raise BenchError(f"{path}: {error}") from None
    if not files:
        raise BenchError(f"{folder} holds no *.zip; the Silesia corpus is read from its zips")
    return files


def stdlib() -> dict[str, bytes]:
    """Return the `*.py` files of this Python's standard library, by relative path."""
    packages = {"site-packages", "dist-packages"}
    return tree(Path(sysconfig.get_path("stdlib")), lambda name: name.endswith(".py"), skip=packages)


def logs(folder: Path) -> dict[str, bytes]:
    """Return the text files below `folder`, which leaves out rotated logs that are already compressed."""
    files = tree(folder, lambda name: not name.endswith((".gz", ".xz", ".bz2", ".zst", ".journal")))
    return {name: content for name, content in files.items() if content and b"\0" not in content[:8192]}


def tree(
    root: Path, wanted: Callable[[str], bool] = lambda name: True, skip: Container[str] = ()
) -> dict[str, bytes]:
    """Return the readable regular files below `root`, outside any folder whose name is in `skip`."""
    files: dict[str, bytes] = {}
    for folder, subfolders, names in os.walk(root):
        subfolders[:] = [name for name in subfolders if name not in skip]
        for path in (Path(folder, name) for name in names if wanted(name)):
            if not path.is_symlink() and path.is_file() and os.access(path, os.R_OK):
                files[str(path.relative_to(root))] = path.read_bytes()
    if not files:
        raise BenchError(f"{root} holds no files that can be read")
    return dict(sorted(files.items()))


def thinned(files: dict[str, bytes], size: int) -> dict[str, bytes]:
    """Return about `size` bytes of `files`: every nth of the small ones, and the start of each large one."""
    step = round(sum(map(len, files.values())) / size)
    if step <= 1:
        return files
    return {
        name: content[: len(content) // step] if len(content) > BLOCK_SIZE else content
        for position, (name, content) in enumerate(files.items())
        if len(content) > BLOCK_SIZE or position % step == 0
    }


def write_tree(files: dict[str, bytes], root: Path) -> None:
    for name, content in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_bytes(content)


class Stream:
    """Any amount of real data in which no aligned block comes twice, so that sharing blocks gains nothing.

    It goes round and round its source, cut to an odd length: each lap lies differently across the blocks.
    """

    def __init__(self, source: bytes) -> None:
        self._lap = (len(source) - 1) | 1
        self._ring = memoryview(source[: self._lap] * (2 + CHUNK // self._lap))

    def at(self, offset: int, size: int) -> memoryview:
        """Return `size` bytes, CHUNK at most, with no copy."""
        start = offset % self._lap
        return self._ring[start : start + size]

    def chunks(self, size: int, each: int = CHUNK, start: int = 0) -> Iterator[memoryview]:
        return (self.at(start + offset, min(each, size - offset)) for offset in range(0, size, each))


def silesia_stream() -> Stream:
    return Stream(b"".join(silesia().values()))


def blocks(contents: Iterable[bytes], size: int = BLOCK_SIZE) -> list[bytes]:
    """Cut each file into blocks as a volume would: its last block is short."""
    return [content[start : start + size] for content in contents for start in range(0, len(content), size)]
