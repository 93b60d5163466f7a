import pytest
from hypothesis import given
from hypothesis import strategies as st

from cfs import config
from cfs.config import (
    CacheConfig,
    Config,
    ConfigError,
    DictionaryConfig,
    HotConfig,
    IdleConfig,
    Rule,
    StoreConfig,
    Tier,
)


def parse(text):
    return config.parse(text, "policy.yaml")


def test_every_key_can_be_set():
    assert parse(
        """
        store: {parity: 0, pack_size: 64K, commit_interval: 500ms}
        cache: {decoded: 1G, dirty: 8 MiB}
        idle: {quiet: 2, max_pressure: 0.25, max_load: 150%, on_battery: Yes}
        tiers: [{codec: lzss-max, after: 0}, {codec: MIX, after: 2 weeks}]
        hot: {reads: 010, within: 1h, codec: lzss}
        min_gain: 7 %
        dictionaries: {enabled: off, size: 1M, count: 1}
        scrub_interval: never
        rules: [{match: no, codec: never}, {match: "*.log", codec: ppm}]
        """
    ) == Config(
        StoreConfig(0.0, 64 << 10, 0.5),
        CacheConfig(1 << 30, 8 << 20),
        IdleConfig(2.0, 0.25, 1.5, True),
        (Tier("lzss-max", 0.0), Tier("mix", 14 * 86400.0)),
        HotConfig(10, 3600.0, "lzss"),
        0.07,
        DictionaryConfig(False, 1 << 20, 1),
        0.0,
        (Rule("no", "never"), Rule("*.log", "ppm")),
    )


@pytest.mark.parametrize("text", ["", "# nothing\n", "---\n", "store:\ncache: {}\n---\n"])
def test_what_is_left_out_keeps_its_default(text):
    assert parse(text) == Config()


@pytest.mark.parametrize("text", ["tiers: []", "tiers:\n#  - codec: lzh"])
def test_tiers_may_be_empty(text):
    assert parse(text).tiers == ()


def test_no_break_spaces_indent_as_spaces_do():
    assert parse("cache:\n\xa0\xa0dirty:\xa01M").cache == CacheConfig(dirty=1 << 20)


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        ("\nteirs: []", 2, "unknown key 'teirs'; did you mean 'tiers'?"),
        ("store:\n  pack-size: 1M", 2, "did you mean 'pack_size'?"),
        ("store:\nparity: 1%", 2, "under `store:`"),
        ("cache:\n  min_gain: 1%", 2, "check its indentation; the choices are decoded, dirty"),
        ("min_gain: 1%\n\nmin_gain: 2%", 3, "already set on line 1"),
        ("store:\n  parity: 2", 2, "store.parity: '2' is out of range (a bare number is a fraction"),
        ("store:\n  parity: 51%", 2, "most allowed is 50%"),
        ("store:\n  pack_size: 64", 2, "least allowed is 64 KiB"),
        ("store:\n  pack_size: 2G", 2, "most allowed is 1 GiB"),
        ("store:\n  commit_interval: 6s", 2, "most allowed is 5s"),
        ("store:\n  commit_interval: 0", 2, "least allowed is 10ms"),
        ("dictionaries: {size: 2M}", 1, "most allowed is 1 MiB"),
        ("dictionaries: {count: 1.5}", 1, "not a whole number"),
        ("dictionaries: {enabled: flase}", 1, "did you mean 'false'?"),
        ("dictionaries: false", 1, "expected `key: value` lines (enabled, size, count)"),
        ("min_gain:", 1, "the value is missing"),
        ("min_gain: [1%]", 1, "expected one value, not a list"),
        ("scrub_interval: nevr", 1, "or never"),
        ("hot: {codec: never}", 1, "no codec is called 'never'"),
        ("tiers: lzh", 1, "expected a list"),
        ("tiers:\n- codec: lzh", 2, "has no 'after'"),
        ("tiers:\n- after: 1d\n  codec: mixx", 3, "did you mean 'mix'?"),
        (
            "tiers:\n- {codec: ppm, after: 1d}\n- {codec: lzh, after: 1h}",
            3,
            "lzh after 1h follows ppm after 1d",
        ),
        ("rules:\n- match: *.jpg\n  codec: never", 2, "needs quotes"),
        ("rules:\n- match: “*.jpg”\n  codec: never", 2, "curly quotes"),
        ("rules: [{match: '!a', codec: never}]", 1, "can't be negated"),
        ("rules: [{match: '*.{gz,xz}', codec: never}]", 1, "a rule for each"),
        ("rules: [{match: ../a, codec: never}]", 1, "outside the volume"),
        ("rules: [{match: '', codec: never}]", 1, "the glob is empty"),
        ("store:\n\tparity: 1%", 2, "use spaces"),
        ("min_gain: '1%\nrules: []\n", 1, "not valid YAML"),
        ("min_gain: 1%\n---\nrules: []", 3, "second YAML document"),
        ("\n\x01", 2, "can't appear in YAML"),
    ],
)
def test_a_mistake_is_named_with_its_line_and_the_way_out(text, line, cause):
    with pytest.raises(ConfigError) as caught:
        parse(text)
    assert str(caught.value).startswith(f"policy.yaml, line {line}: ")
    assert cause in str(caught.value)


@given(
    st.integers(0, 2000),
    st.integers(0, 20),
    st.text(" \n:-[]{}&*!|>?%#\"'\\0aU", max_size=8) | st.text(max_size=4),
)
def test_any_edit_gives_a_policy_or_an_error_that_names_the_file(start, length, insertion):
    text = config.read_text("default")
    try:
        assert isinstance(parse(text[:start] + insertion + text[start + length :]), Config)
    except ConfigError as error:
        assert str(error).startswith("policy.yaml, line ")
