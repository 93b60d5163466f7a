import subprocess
import sys

import pytest

from cfs import config
from cfs.config import Config, ConfigError, Rule


def test_default_yaml_holds_the_defaults():
    assert config.load("default") == Config()


def test_speed_keeps_to_the_lzss_decoder():
    speed = config.load("speed")
    assert {tier.codec for tier in speed.tiers} | {speed.hot.codec} == {"lzss-max"}


def test_archive_ends_in_mix():
    assert config.load("archive").tiers[-1].codec == "mix"


def test_a_shipped_name_is_not_shadowed_by_a_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "default").write_text("min_gain: 50%")
    assert config.load("default") == Config()
    assert config.load("./default").min_gain == 0.5


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be"])
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, encoding, mark, newline):
    text = "rules:\n  - match: café/\n    codec: never\n"
    path = tmp_path / "policy.yaml"
    path.write_bytes((mark + text.replace("\n", newline)).encode(encoding))
    assert config.read_text(path) == text
    assert config.load(path).rules == (Rule("café/", "never"),)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("min_gain: 3%\n# café".encode("cp1252"), "line 2: byte 0xe9 .* save the file as UTF-8"),
        (b"#" * (2 << 20), "too large"),
    ],
    ids=["code page", "huge"],
)
def test_a_file_that_is_no_policy_text_is_refused(tmp_path, content, cause):
    path = tmp_path / "policy.yaml"
    path.write_bytes(content)
    with pytest.raises(ConfigError, match=cause):
        config.load(path)


def test_a_missing_file_is_named_with_the_nearest_shipped_policy():
    with pytest.raises(ConfigError, match=r"archiv\.yml: No such file.*'archive'"):
        config.load("archiv.yml")


def test_importing_the_package_leaves_yaml_unloaded():
    script = "import sys, cfs.config.units; print('yaml' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "False\n"
