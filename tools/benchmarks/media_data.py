"""Recordings and pictures in several layouts, each with the size that its usual lossless format gives."""

from __future__ import annotations

import importlib
import importlib.resources
import io
import subprocess
import wave
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from . import BenchError, data

GREY = ("camera", "coins", "moon", "page", "text", "brick", "grass", "gravel", "clock_motion")
COLOUR = ("astronaut", "chelsea", "coffee", "ihc")
PIC_WIDTH = 1728
MR_WIDTH = 512  # of the square slices that follow its header


class Sample(NamedTuple):
    content: bytes
    """A file as users keep it, header included."""
    peer_size: int
    """Of the whole file, by a peer that is told its layout."""


Sets = Iterator[tuple[str, list[Sample]]]


def _module(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise BenchError(
            f"{name} is not installed; in the checkout, `pip install '.[peers]'` adds it"
        ) from None


def _output_size(command: Sequence[str], given: bytes, package: str) -> int:
    try:
        return len(subprocess.run(command, input=given, capture_output=True, check=True).stdout)
    except FileNotFoundError:
        raise BenchError(f"{command[0]} is not installed; Debian has it in {package}") from None
    except subprocess.CalledProcessError as error:
        raise BenchError(f"{command[0]} failed: {error.stderr.decode(errors='replace').strip()}") from None


def _wav(samples: Any, width: int, big_endian: bool = False) -> Sample:
    """`samples` has a column for each channel, and 32-bit values of which the top `width` bytes are kept."""
    planes = samples.astype("<i4").reshape(-1, 1).view("u1")[:, 4 - width :]
    file = io.BytesIO()
    with wave.open(file, "wb") as out:
        out.setparams((samples.shape[1], width, 48_000, 0, "NONE", ""))
        out.writeframes((planes ^ 0x80 if width == 1 else planes).tobytes())
    content = file.getvalue()
    size = _output_size(["flac", "-8", "--no-padding", "--no-seektable", "-sc", "-"], content, "flac")
    return Sample(content[: -planes.size] + planes[:, ::-1].tobytes() if big_endian else content, size)


def _read_wav(path: Path) -> tuple[Any, int]:
    numpy = _module("numpy")
    try:
        with wave.open(str(path)) as file:
            width, channels, frames = file.getsampwidth(), file.getnchannels(), file.readframes(-1)
    except (wave.Error, EOFError) as error:
        raise BenchError(f"{path}: {error}") from None
    planes = numpy.frombuffer(frames, "u1").reshape(-1, width) ^ (0x80 if width == 1 else 0)
    return numpy.pad(planes, ((0, 0), (4 - width, 0))).view("<i4").reshape(-1, channels), width


def recordings(folder: Path) -> Sets:
    """Yield the folder's WAV files as they are, and then in other layouts."""
    numpy = _module("numpy")
    files = [_read_wav(path) for path in sorted(folder.glob("*.wav"))]
    if not files:
        raise BenchError(f"{folder} holds no *.wav; Debian's alsa-utils puts some in /usr/share/sounds/alsa")
    yield "the WAV files", [_wav(*file) for file in files]
    mono = numpy.concatenate([samples[:, :1] for samples, _ in files]).astype(float)
    other = numpy.roll(mono, len(mono) // 3)
    stereo = numpy.hstack([0.7 * mono + 0.3 * other, 0.4 * numpy.roll(mono, 9) + 0.6 * other])
    yield "8-bit mono", [_wav(mono, 1)]
    yield "16-bit mono, big-endian", [_wav(mono, 2, big_endian=True)]
    yield "16-bit stereo", [_wav(stereo, 2)]
    yield "24-bit stereo", [_wav(stereo, 3)]
    yield "24-bit stereo, big-endian", [_wav(stereo, 3, big_endian=True)]


def pictures() -> Sets:
    numpy, imagecodecs = _module("numpy"), _module("imagecodecs")
    folder = importlib.resources.files(_module("skimage.data"))

    def load(name: str) -> Any:
        return imagecodecs.png_decode((folder / f"{name}.png").read_bytes())

    def sample(content: bytes, pixels: Any) -> Sample:
        return Sample(content, len(imagecodecs.jpegls_encode(numpy.ascontiguousarray(pixels))))

    def netpbm(pixels: Any) -> Sample:
        header = f"P{3 + pixels.ndim}\n{pixels.shape[1]} {pixels.shape[0]}\n{256**pixels.itemsize - 1}\n"
        return sample(header.encode() + pixels.astype(f">u{pixels.itemsize}").tobytes(), pixels)

    def npy(pixels: Any) -> Sample:
        file = io.BytesIO()
        numpy.save(file, pixels)
        return sample(file.getvalue(), pixels)

    colour = list(map(load, COLOUR))
    padded = [numpy.ascontiguousarray(pixels[:, :449]) for pixels in colour]
    deep = [(pixels @ numpy.array([77, 150, 29])).astype("u2") for pixels in colour]
    yield "grey PGM", [netpbm(load(name)) for name in GREY]
    yield "colour PPM", list(map(netpbm, colour))
    yield "colour BMP, padded rows", [sample(imagecodecs.bmp_encode(pixels), pixels) for pixels in padded]
    yield "16-bit PGM, big-endian", list(map(netpbm, deep))
    yield "12-bit `.npy`", [npy(pixels >> 4) for pixels in deep]
    if scan := data.silesia().get("mr"):
        slices = numpy.frombuffer(scan[len(scan) % (2 * MR_WIDTH**2) :], "<u2").reshape(-1, MR_WIDTH)
        yield "Silesia's `mr`", [sample(scan, slices)]
    yield "`cell`, very smooth", [netpbm(load("cell"))]


def scans() -> Sets:
    pic = data.calgary(["pic"])["pic"]
    pbm = f"P4\n{PIC_WIDTH} {8 * len(pic) // PIC_WIDTH}\n".encode() + pic
    yield "Calgary's `pic`", [Sample(pic, _output_size(["pbmtojbg", "-q"], pbm, "jbigkit-bin"))]
