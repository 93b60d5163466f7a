import pytest

from cfs.config import Rule


@pytest.mark.parametrize(
    ("pattern", "covered", "spared"),
    [
        ("*.jpg", [b"a.jpg", b"x/y/.a.jpg", b"\xff\n.jpg", b"x.jpg/inside"], [b"a.jpg.txt", b"a.JPG"]),
        ("build", [b"build", b"x/build/a/b"], [b"rebuild", b"builds/a"]),
        ("build/", [b"build/a", b"x/build/a"], [b"build", b"x/build"]),
        ("/build", [b"build", b"build/a"], [b"x/build"]),
        ("./build", [b"build/a"], [b"x/build"]),
        ("logs/*.log", [b"logs/a.log"], [b"x/logs/a.log", b"logs/old/a.log"]),
        ("logs/**/*.log", [b"logs/a.log", b"logs/x/y/a.log"], [b"a.log", b"logs/a"]),
        ("logs/**", [b"logs/a", b"logs/x/a"], [b"logs"]),
        ("**/a/b", [b"a/b", b"a/a/b/c"], [b"a/x/b"]),
        ("**", [b"a", b"a/b"], []),
        ("caf?", ["café".encode()], [b"caf", b"caf/e"]),
        ("[^a-c].[ch]", [b"d.c", b"^.h"], [b"a.c", b"d.o"]),
        (r"\*\[x]", [b"*[x]"], [b"a[x]", b"*x"]),
    ],
)
def test_globs_match_as_in_gitignore(pattern, covered, spared):
    rule = Rule(pattern, "never")
    assert [path for path in covered + spared if rule.matches(path)] == covered


def test_a_pattern_full_of_stars_does_not_hang():
    assert not Rule("**/*a*a*a*a*a*/" * 20 + "b", "never").matches(b"/".join([b"a" * 200] * 60))
