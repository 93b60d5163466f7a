"""Builds the C extensions; everything else is in pyproject.toml."""

from pathlib import Path

from setuptools import Extension, setup

CODECS = Path("cfs/codecs/native")
FLAGS = ["-std=c11", "-O3", "-g0", "-Wall", "-Wextra", "-fvisibility=hidden"]

setup(
    ext_modules=[
        Extension(
            "cfs.codecs._native",
            sources=sorted(map(str, CODECS.rglob("*.c"))),
            depends=sorted(map(str, CODECS.rglob("*.h"))),
            include_dirs=[str(CODECS)],
            extra_compile_args=FLAGS,
        ),
        # Each other kernel is one C file, named as its module, and the headers beside it.
        *(
            Extension(
                ".".join(source.with_suffix("").parts),
                sources=[str(source)],
                depends=sorted(map(str, source.parent.glob("*.h"))),
                extra_compile_args=FLAGS,
            )
            for source in sorted(Path("cfs").rglob("_*.c"))
        ),
    ]
)
