"""Finds and loads the data that the suites measure on. A data set is a dict of name to content."""

from __future__ import annotations

import os
import sysconfig
import zipfile
from collections.abc import Iterable
from pathlib import Path

from . import BenchError

CHECKOUT = Path(__file__).resolve().parents[2]
BLOCK_SIZE = 128 << 10

CALGARY_14 = (
    *("bib", "book1", "book2", "geo", "news", "obj1", "obj2"),
    *("paper1", "paper2", "pic", "progc", "progl", "progp", "trans"),
)
CALGARY_18 = tuple(sorted((*CALGARY_14, "paper3", "paper4", "paper5", "paper6")))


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
    """Return the Calgary files: the usual 14, or those named, such as CALGARY_18."""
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
    root = Path(sysconfig.get_path("stdlib"))
    files: dict[str, bytes] = {}
    for folder, subfolders, names in os.walk(root):
        subfolders[:] = [name for name in subfolders if name not in ("site-packages", "dist-packages")]
        for path in (Path(folder, name) for name in names if name.endswith(".py")):
            if not path.is_symlink():
                files[str(path.relative_to(root))] = path.read_bytes()
    return dict(sorted(files.items()))


def blocks(contents: Iterable[bytes], size: int = BLOCK_SIZE) -> list[bytes]:
    """Cut each file into blocks as a volume would: its last block is short."""
    return [content[start : start + size] for content in contents for start in range(0, len(content), size)]
