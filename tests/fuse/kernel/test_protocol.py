"""The layouts and numbers of the driver, held against the system's linux/fuse.h by the C compiler."""

import re
import struct
import subprocess
from pathlib import Path

import pytest

from cfs.errors import CfsError
from cfs.fuse.kernel import handshake, protocol
from cfs.fuse.kernel.protocol import Feature, Layout

from ...conftest import unavailable
from ..programs import need

HEADER = Path("/usr/include/linux/fuse.h")
LAYOUTS = [value for value in vars(protocol).values() if isinstance(value, Layout)]
PREFIXES = {protocol.INIT_OUT, protocol.OLD_SETXATTR_IN}
"""These are only the start of their structs."""
SINCE_MINOR = {"fuse_statx_out": 39, "FUSE_STATX": 39, "FUSE_DIRECT_IO_ALLOW_MMAP": 39}
OLDEST_HEADER = 38


@pytest.fixture(scope="module")
def header_minor():
    need("cc")
    found = re.search(r"MINOR_VERSION (\d+)", HEADER.read_text()) if HEADER.exists() else None
    if not found or int(found[1]) < OLDEST_HEADER:
        unavailable("linux/fuse.h of Linux 6.1 or later is not installed")
    return int(found[1])


def assert_in_c(claims, *includes):
    lines = ["#include <stddef.h>", "#include <linux/fuse.h>", *includes]
    lines += [f'_Static_assert({claim}, "{claim}");' for claim in claims]
    done = subprocess.run(
        ["cc", "-fsyntax-only", "-xc", "-"], input="\n".join(lines), capture_output=True, text=True
    )
    assert not done.returncode, done.stderr


def claims_about(layout, name, path=lambda field: field):
    offset = 0
    for field, code in layout.fields.items():
        size = struct.calcsize(f"={code}")
        yield f"offsetof(struct {name}, {path(field)}) == {offset}"
        yield f"sizeof ((struct {name} *)0)->{path(field)} == {size}"
        offset += size
    if layout not in PREFIXES:
        yield f"sizeof(struct {name}) == {layout.size}"


def test_every_field_lies_where_the_header_has_it(header_minor):
    known = [layout for layout in LAYOUTS if SINCE_MINOR.get(layout.name, 0) <= header_minor]
    claims = [claim for layout in known for claim in claims_about(layout, layout.name)]
    # Later headers give names to padding.
    assert_in_c(claim for claim in claims if not re.search(r"padding|dummy|unused|spare", claim))
    assert len(claims) > 300


def test_statx_reply_ends_in_the_struct_of_the_system_call(header_minor):
    """It holds with any header: the kernel defines the one as a copy of the other."""
    fields = [
        f"{name[5:]}:{code}" for name, code in protocol.STATX_OUT.fields.items() if name.startswith("stat.")
    ]
    claims = claims_about(Layout("statx", " ".join(fields)), "statx", lambda field: f"stx_{field}")
    assert_in_c((claim for claim in claims if "spare" not in claim), "#include <linux/stat.h>")


def test_opcodes_and_flags_are_the_headers(header_minor):
    numbers = {f"FUSE_{operation.name}": opcode for opcode, operation in protocol.OPERATIONS.items()}
    numbers |= {f"FUSE_{feature.name}": feature.value for feature in Feature}
    numbers |= {
        name: value for name, value in vars(protocol).items() if re.match("FATTR_|FOPEN_|FUSE_", name)
    }
    assert_in_c(
        f"{name} == {value}" for name, value in numbers.items() if SINCE_MINOR.get(name, 0) <= header_minor
    )


def test_native_code_has_the_headers_structs_and_opcodes(header_minor):
    wire = Path(protocol.__file__).with_name("wire.h")
    claims = [f"(int)OP_{name} == (int)FUSE_{name}" for name in re.findall(r"OP_(\w+) =", wire.read_text())]
    for body, name in re.findall(r"typedef struct {(.*?)} (\w+);", wire.read_text(), re.S):
        theirs = "struct fuse" + re.sub("[A-Z]", lambda capital: "_" + capital[0].lower(), name)
        claims.append(f"sizeof({name}) == sizeof({theirs})")
        fields = set(re.findall(r"(\w+)[,;]", body)) - {"padding"}
        claims += [f"offsetof({name}, {field}) == offsetof({theirs}, {field})" for field in fields]
    assert_in_c(claims, f'#include "{wire}"')
    assert len(claims) > 30


def test_only_features_that_are_offered_and_wanted_are_taken():
    write_back_cache = 1 << 16
    offer = struct.pack("=4I", 7, 31, 1 << 17, Feature.POSIX_ACL | Feature.MAX_PAGES | write_back_cache)
    agreement, reply = handshake.negotiate(offer)
    assert agreement == (31, Feature.POSIX_ACL | Feature.MAX_PAGES)
    assert protocol.INIT_OUT.unpack(reply)[:4] == (7, 31, 1 << 17, agreement.features)


def test_kernel_that_is_too_old_is_refused_with_the_way_out():
    with pytest.raises(CfsError, match=r"Linux 5\.4 or later.*--driver fusepy"):
        handshake.negotiate(struct.pack("=4I", 7, 27, 0, 0xFFFFFFFF))
