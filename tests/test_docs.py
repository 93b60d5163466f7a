"""The docs' examples work, and no text leads to the package of another project that has our name."""

import re
import shlex
import shutil
import subprocess
import sys

import pytest

from cfs import config, mounts
from cfs.cli import build_parser, main
from cfs.cli.outline import outline

from .support import PROJECT, environment, text
from .transfer.trees import plant

pytestmark = pytest.mark.once
PAGES = [PROJECT / "README.md", *sorted((PROJECT / "docs").rglob("*.md"))]
FILES = {"notes.txt": b"notes", "src/main.c": text(3000), "archive/live.db": text(3000, 1)}
ONLY_PARSED = re.compile(
    r"s3[:+]|--scheduler|^cfs daemon|\$"
)  # they need a server, never end, or need a shell


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.M | re.S)


def commands(page):
    lines = "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines()
    return [line for line in lines if line.startswith("cfs ")]


def pages_with(find):
    return pytest.mark.parametrize("page", list(filter(find, PAGES)), ids=lambda page: page.name)


@pages_with(lambda page: blocks(page, "python"))
def test_python_examples_run(page, tmp_path):
    examples = blocks(page, "python")
    for example in examples:
        compile(example, page.name, "exec")
    runs = [f"exec({example!r}, {{}})" for example in examples if not ONLY_PARSED.search(example)]
    # Installing registers the protocol, but the tests may run from a checkout.
    register = "import fsspec; fsspec.register_implementation('cfs', 'cfs.urls.CfsFileSystem', True)"
    script = "\n".join([register, *runs])
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=environment(), check=True, timeout=60)


@pages_with(lambda page: blocks(page, "yaml"))
def test_policies_are_valid(page):
    for example in blocks(page, "yaml"):
        assert config.parse(example, page.name) != config.Config()


@pages_with(commands)
def test_commands_run(page, mounter, monkeypatch):
    """A page's examples run in order, in a home with ~/old and ~/work.cfs, which is mounted when they need it."""
    home = mounter.folder
    store, point = home / "work.cfs", home / "work"
    monkeypatch.chdir(home)
    assert main(["import", str(plant(home / "old", FILES)), str(store)]) == 0

    def set_mounted(wanted):
        if wanted and not mounts.at(point):
            mounter.mount(store=store, point=point)
        elif mounts.at(point) and not wanted:
            mounter.unmount(point)

    for line in commands(page):
        words = shlex.split(line, comments=True)[1:]
        if ONLY_PARSED.search(line):
            assert build_parser().parse_args(words)
            continue
        words = [str(store) if word == "STORE" else re.sub(r"^~?/", f"{home}/", word) for word in words]
        if words[0] == "mount":
            set_mounted(False)
            mounter.mount(*words[3:], store=words[1], point=words[2])
        else:
            if str(point) in words or "--repair" in words:
                set_mounted("--repair" not in words)
            if words[0] == "backup" and words[2] == str(store):  # restoring
                set_mounted(False)
                shutil.rmtree(store)
            assert main(words + ["--yes"] * (words[0] == "convert")) == 0, line


def test_commands_and_flags_in_the_prose_exist():
    known = {
        command.words[0]: {f for one in command.with_descendants() for o in one.options for f in o.flags}
        for command in outline(build_parser()).children
    }
    for page in PAGES:
        for name, rest in re.findall(r"`cfs ([a-z]+)([^`]*)`", page.read_text()):
            if name not in ("pack", "bucket"):  # the formats' magic numbers
                assert name in known, page.name
                assert set(re.findall(r" (--[a-z-]+)", rest)) <= known[name], (page.name, name, rest)


def test_nothing_says_to_install_cfs_by_name():
    sources = [*PAGES, *(PROJECT / "cfs").rglob("*.py"), *(PROJECT / "tools").rglob("*.py")]
    by_name = re.compile(r"""pipx? install (-\S+ )*['"]?cfs\b|\bcfs\[\w""")
    assert [path.name for path in sources if by_name.search(path.read_text())] == []
