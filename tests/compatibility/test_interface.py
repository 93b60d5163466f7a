"""What could be asked of the first release can be asked of this one, and is answered in the same form."""

import argparse
import dataclasses
import importlib
import json
import re
import shlex
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from cfs import config
from cfs.cli import build_parser, main

from ..support import PROJECT, text
from . import describe

pytestmark = pytest.mark.timeout(400)  # the first run downloads and builds

SESSION = """
    --version
    no-such-command
    codecs --json
    completion bash
    estimate tree --full --json
    estimate missing
    init empty --block-size 4K --config speed
    init empty
    init tree
    init other --block-size 5
    stats empty --json
    import tree store --codec lzh --json
    import missing store
    stats store --json
    stats tree
    du store store/big --depth 1 --json
    du store/big --map --json
    du store/missing
    du store --depth -1
    recompress store --codec ppm --dry-run --json
    recompress store big --codec ppm --json
    recompress store --codec no-such-codec
    export store out --json
    export missing out2
    umount tree
    mount store mnt -o no-such-option
    daemon missing
    fsck store --json
    fsck missing
    fsck store --zero-lost
    (a flipped byte)
    fsck store --quick --json
    fsck store --repair --json
    (a wrecked block)
    fsck store --json
    export store out3 --json
    fsck store --repair --zero-lost --json
"""

EVERY_KEY = """
store: {parity: 7%, pack_size: 3M, commit_interval: 2s}
cache: {decoded: 5M, dirty: 6M}
idle: {quiet: 9s, max_pressure: 33%, max_load: 1.5, on_battery: true}
tiers: [{codec: lzss-max, after: 1h}, {codec: mix, after: 2d}]
hot: {reads: 8, within: 3h, codec: lzss}
min_gain: 11%
dictionaries: {enabled: false, size: 8K, count: 2}
scrub_interval: never
rules: [{match: "*.jpg", codec: never}]
"""


@pytest.fixture(scope="module")
def offer(old):
    return json.loads(old.run(describe.__file__).stdout)


def table_in_pyproject(name):
    body = re.search(rf"^\[{name}\]\n(.*?)^\[", (PROJECT / "pyproject.toml").read_text(), re.M | re.S)[1]
    return dict(re.findall(r'^"?([\w.]+)"? = "?([^"\n]*)', body, re.M))


def leaves(value, place=""):
    """Yield the place and value of everything in some JSON. A list's items share one place."""
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from leaves(inner, f"{place}.{key}")
    elif isinstance(value, list):
        for inner in value:
            yield from leaves(inner, f"{place}[]")
    else:
        yield place, value


def shape(report):
    kinds = {int: "number", float: "number", bool: "switch", str: "text", type(None): "null"}
    places = {(place, kinds[type(value)]) for place, value in leaves(report)}
    return places | {(key, "key") for key in report}


def run_session(release, folder):
    """Return each command's exit status, and the shape of its JSON."""
    (folder / "tree/sub").mkdir(parents=True)
    (folder / "tree/big").write_bytes(text(300_000))
    (folder / "tree/sub/small").write_bytes(text(500))
    results = []
    for line in map(str.strip, SESSION.strip().splitlines()):
        if line.startswith("("):
            pack = max(folder.glob("store/packs/*.pack"), key=lambda path: path.stat().st_size)
            data = bytearray(pack.read_bytes())
            for at in range(5000, 5001 if "byte" in line else 20_000):
                data[at] ^= 255
            pack.write_bytes(data)
        else:
            done = release.cfs(*shlex.split(line), cwd=folder, check=False)
            results.append(
                (line, done.returncode, shape(json.loads(done.stdout)) if "--json" in line else set())
            )
    return results


def test_commands_exit_as_they_did_and_keep_every_json_key(old, new, tmp_path):
    with ThreadPoolExecutor() as pool:
        then, now = pool.map(run_session, (old, new), (tmp_path / "old", tmp_path / "new"))
    assert {status for _, status, _ in then} == {0, 1, 2, 4, 8, 16}
    assert [result[:2] for result in now] == [result[:2] for result in then]
    lost = {line: was - has for (line, _, was), (_, _, has) in zip(then, now, strict=True) if was - has}
    assert lost == {}


def test_every_command_takes_every_flag_that_it_took(offer):
    assert len(offer["commands"]) > 50
    for line in offer["commands"]:
        assert build_parser().parse_known_args(line)[1] == [], line


def test_the_programs_for_mount_and_fsck_take_every_flag_that_they_took(offer, monkeypatch):
    class Parsed(Exception):
        pass

    def parse_and_stop(parser, *arguments):
        assert parser.parse_known_args(*arguments)[1] == []
        raise Parsed

    monkeypatch.setattr(argparse.ArgumentParser, "parse_args", parse_and_stop)
    assert len(offer["helpers"]) == 3
    for program, lines in offer["helpers"].items():
        for line in lines:
            with pytest.raises(Parsed):
                run_script(program, line, monkeypatch)


def run_script(program, arguments, monkeypatch):
    module, function = table_in_pyproject("project.scripts")[program].split(":")
    monkeypatch.setattr(sys, "argv", [program, *map(str, arguments)])
    return getattr(importlib.import_module(module), function)()


def test_every_mount_option_is_still_taken(offer, store, tmp_path, monkeypatch):
    drivers = [f"driver={name}" for name in ("auto", "pyfuse3", "fusepy")]
    for option in [
        *offer["mount_options"],
        *drivers,
        "config=speed",
        "log=a",
        "norecompress",
        "x-a.b",
        "comment=a",
    ]:
        assert run_script("mount.cfs", [store, tmp_path, "-f", "-o", option], monkeypatch) == 0, option


def test_every_script_and_extra_can_still_be_installed(offer):
    assert set(offer["scripts"]) <= set(table_in_pyproject("project.scripts"))
    assert set(offer["extras"]) <= set(table_in_pyproject("project.optional-dependencies"))


def test_public_python_names_can_be_called_as_they_could(offer):
    now = describe.public_api()
    for name, then in offer["api"].items():
        assert set(then["bases"]) & {"Exception", "CfsError", "OSError", "ValueError"} <= set(
            now[name]["bases"]
        )
        has = now[name]["parameters"]
        positional = [one for one in then["parameters"] if one[1].startswith("POSITIONAL")]
        assert [one[0] for one in has[: len(positional)]] == [one[0] for one in positional], name
        assert all(one in has for one in then["parameters"] if one[2] != "required"), name
        assert {one[0] for one in has if one[2] == "required"} <= {one[0] for one in then["parameters"]}, name


def test_every_config_key_means_what_it_meant(old, offer, tmp_path):
    script = "import cfs.config as c, dataclasses as d, json, sys; print(json.dumps(d.asdict(c.parse(*sys.argv[1:]))))"
    then = set(leaves(json.loads(old.run("-c", script, EVERY_KEY, "name").stdout)))
    defaults = set(leaves(json.loads(old.run("-c", script, "", "name").stdout)))
    assert not then & defaults, "EVERY_KEY leaves a key out"
    assert then <= set(leaves(json.loads(json.dumps(dataclasses.asdict(config.parse(EVERY_KEY, "name"))))))
    assert len(offer["policies"]) == 3
    for name, policy in offer["policies"].items():
        config.parse(policy, name)
        assert main(["init", str(tmp_path / name), "--config", name]) == 0
