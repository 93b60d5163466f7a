import json
import os

import pytest

from cfs.transfer.survey import Survey

from ..support import edited, noise, text
from .trees import plant, unprivileged

KINDS = {
    "small files": lambda: {f"{n % 9}/{n}.txt": text(2000, n) for n in range(120)},
    "tiny files": lambda: {f"{n % 9}/file-{n}": b"%d" % n for n in range(800)},
    "noise and text": lambda: {"noise": noise(200_000), "text": text(300_000), "zeros": bytes(900_000)},
    "copies": lambda: {f"{copy}/{n}": noise(20_000 + n, n) for copy in range(5) for n in range(10)},
    "near copies": lambda: {f"{v}/{n}": edited(noise(30_000, n), v) for v in range(5) for n in range(10)},
}


@pytest.mark.parametrize("kind", KINDS)
def test_the_estimate_is_near_a_real_import(run, source, tmp_path, kind):
    files = KINDS[kind]()
    found = run("estimate", plant(source, files))
    assert (found["files"], found["logical_bytes"]) == (len(files), sum(map(len, files.values())))
    assert list(found["codecs"]) == ["lzss", "lzss-max", "lzh", "ppm", "mix"]
    assert found["codecs"]["mix"]["stored_bytes"] <= 1.01 * found["codecs"]["ppm"]["stored_bytes"]
    for codec, flags in {"lzss": [], "ppm": ["--codec", "ppm"]}.items():
        real = run("import", source, tmp_path / codec, *flags)["stored_bytes"]
        assert found["codecs"][codec]["stored_bytes"] == pytest.approx(real, rel=0.2)


def test_holes_and_hard_links_add_nothing(run, source):
    plant(source, {"a": noise(128 << 10)})
    alone = run("estimate", source)["codecs"]["lzss"]["stored_bytes"]
    os.truncate(source / "a", 1 << 40)
    os.link(source / "a", source / "b")
    found = run("estimate", source)
    assert (found["files"], found["logical_bytes"]) == (1, 1 << 40)
    assert found["codecs"]["lzss"]["stored_bytes"] == pytest.approx(alone, abs=100)


def test_with_no_time_left_a_sample_stands_for_the_tree(source):
    plant(source, {f"{n}/sub/file": bytes(n % 10) for n in range(900)})
    survey = Survey(source, 4096, seconds=0)
    assert not survey.is_complete
    assert len(survey.parts) < 400
    assert (survey.files, survey.logical_bytes) == pytest.approx((900, 900 * 4.5), rel=0.15)


def test_an_empty_folder_comes_to_an_empty_store(run, source, store):
    found = run("estimate", source)["codecs"]["mix"]["stored_bytes"]
    assert found == pytest.approx(run("stats", store)["stored_bytes"], rel=0.35)


def test_what_cannot_be_read_is_counted(source):
    plant(source, {"closed/file": b"x", "open": b"x"})
    (source / "closed").chmod(0)
    found = json.loads(unprivileged("estimate", source, "--json").stdout)
    (source / "closed").chmod(0o700)
    assert (found["files"], found["unreadable"]) == (1, 1)
