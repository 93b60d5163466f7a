"""Builds the one C extension; everything else is in pyproject.toml."""

from pathlib import Path

from setuptools import Extension, setup

NATIVE = Path("cfs/codecs/native")

setup(
    ext_modules=[
        Extension(
            "cfs.codecs._native",
            sources=sorted(map(str, NATIVE.rglob("*.c"))),
            depends=sorted(map(str, NATIVE.rglob("*.h"))),
            include_dirs=[str(NATIVE)],
            extra_compile_args=["-std=c11", "-O3", "-g0", "-Wall", "-Wextra", "-fvisibility=hidden"],
        )
    ]
)
