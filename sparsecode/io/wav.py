"""WAV files, chunk by chunk.

SciPy's reader drops the tags, hides the depth, and refuses μ-law and files from a pipe.
"""

import os
import struct
from collections.abc import Iterator
from dataclasses import replace
from typing import BinaryIO

import numpy as np

from sparsecode.io.files import FileError, PathLike, check_size, extra, reading
from sparsecode.io.sound import Block, Sound, id3_tags
from sparsecode.runtime.numerics import Array

_PCM, _FLOAT, _A_LAW, _MU_LAW, _EXTENSIBLE = 1, 3, 6, 7, 0xFFFE
_UNKNOWN = 0xFFFFFFFF  # A size that the ds64 chunk gives, or that nobody knew.
_STALE = b"JUNK", b"junk", b"PAD ", b"FLLR", b"ds64", b"PEAK", b"levl", b"MD5 "  # Or mere padding.
_OF_THE_SAMPLES = b"fmt ", b"fact", b"data"


def _is_placeholder(size: int) -> bool:
    """A program that writes to a pipe cannot go back, and leaves a size near 2³¹ or 2³²."""
    return min(abs(size - 2**31), abs(size - 2**32)) < 2**16 or size >= 2**63


def _chunks(path: PathLike, file: BinaryIO, order: str) -> Iterator[tuple[bytes, int]]:
    """Each chunk's type and size, with the file at its content."""
    declared_end = file.tell() + 4 + struct.unpack(f"{order}I4x", file.read(8))[0]
    end, long_size, seen_data = os.fstat(file.fileno()).st_size, _UNKNOWN, False
    while len(head := file.read(8)) == 8:
        (kind, size), start = struct.unpack(f"{order}4sI", head), file.tell()
        if kind == b"ds64":
            long_size = struct.unpack("<8xQ", file.read(16))[0] or _UNKNOWN
        if kind == b"data":
            size = long_size if size == _UNKNOWN else size
            unfinished = size == 0 and declared_end != end
            unfinished |= start + size > end and _is_placeholder(size)
            size = end - start if unfinished else size
        if start + size > end or not kind.isascii() or not kind.decode().isprintable():
            if seen_data:
                return  # Some programs append what is no chunk.
            raise FileError(path, "the WAV file is truncated")
        seen_data |= kind == b"data"
        yield kind, size
        file.seek(start + size + size % 2)


def read_wav(path: PathLike, limit: int) -> tuple[Array, Sound]:
    with reading(path, "WAV file"), open(path, "rb") as file:
        before = id3_tags(file)[0]
        if (magic := file.read(4)) not in (b"RIFF", b"RIFX", b"RF64", b"BW64"):
            raise ValueError("it does not begin with RIFF")
        order, blocks, span, end = ">" if magic == b"RIFX" else "<", [], None, 0
        for kind, size in _chunks(path, file, order):
            end = file.tell() + size + size % 2
            span = (file.tell(), size) if kind == b"data" else span
            if kind not in _STALE:
                blocks.append((kind, b"" if kind == b"data" else file.read(size)))
        if span is None or b"fmt " not in dict(blocks):
            raise FileError(path, "the WAV file is truncated")
        form = dict(blocks)[b"fmt "]
        coding, channels, rate, _, frame = struct.unpack_from(f"{order}HHIIH", form)
        coding = struct.unpack_from(f"{order}I", form, 24)[0] if coding == _EXTENSIBLE else coding
        file.seek(end)
        after = file.read()  # What is no chunk, such as an ID3 tag.
        after = after if any(after) else b""
        tags = bool(before or after) or any(kind not in _OF_THE_SAMPLES for kind, _ in blocks)
        bits = 8 * frame // channels
        sound = Sound(rate, bits, coding == _FLOAT, ".wav", tuple(blocks), tags, order)
        sound = replace(sound, wrapping=(before, after))
        if coding in (_PCM, _FLOAT, _A_LAW, _MU_LAW):
            check_size(path, span[1] // frame * channels, limit)
            file.seek(span[0])
            raw = np.frombuffer(file.read(span[1] // frame * frame), np.uint8)
            values = _linear(raw, sound) if coding in (_PCM, _FLOAT) else _expanded(coding)[raw]
        else:
            values = _decompressed(path, limit)
    if coding not in (_PCM, _FLOAT):
        name = {_A_LAW: "A-law", _MU_LAW: "μ-law"}.get(coding, "compressed")
        kept = tuple(block for block in blocks if block[0] not in (b"fmt ", b"fact"))
        sound = replace(sound, bits=16, blocks=kept, conversion=f"its {name} samples become 16-bit")
    return values.reshape((-1, channels) if channels > 1 else -1), sound


def _linear(raw: Array, sound: Sound) -> Array:
    width, dtype = sound.bits // 8, sound.dtype.newbyteorder(sound.byte_order)  # type: ignore[arg-type]
    if not (spare := dtype.itemsize - width):
        return raw.view(dtype).astype(sound.dtype)
    below = (spare, 0) if sound.byte_order == "<" else (0, spare)
    return np.pad(raw.reshape(-1, width), [(0, 0), below]).view(dtype) >> (8 * spare)


def _expanded(coding: int) -> Array:
    """The 16-bit value of each byte: a sign, an exponent of 3 bits and a mantissa of 4 (G.711)."""
    code = np.arange(256) ^ (0xFF if coding == _MU_LAW else 0xD5)
    sign, exponent, mantissa = np.where(code & 0x80, -1, 1), (code >> 4) & 7, code & 15
    if coding == _MU_LAW:
        size = ((8 * mantissa + 132) << exponent) - 132
    else:
        size = np.where(exponent, (8 * mantissa + 132) << exponent, 16 * mantissa + 8)
    return (sign * size).astype(np.int16)


def _decompressed(path: PathLike, limit: int) -> Array:
    """ADPCM, GSM and the like."""
    with extra(path, "soundfile", "flac").SoundFile(path) as file:
        check_size(path, file.frames * file.channels, limit)
        return file.read(file.frames, dtype="int16")


def _blocks(sound: Sound, channels: int) -> list[Block]:
    blocks = list(sound.blocks) if sound.container == ".wav" else [(b"data", b"")]
    if b"fmt " in dict(blocks):
        return blocks
    frame, coding = channels * sound.bits // 8, _FLOAT if sound.floats else _PCM
    form = coding, channels, sound.rate, sound.rate * frame, frame, sound.bits
    return [(b"fmt ", struct.pack(f"{sound.byte_order}HHIIHH", *form)), *blocks]


def write_wav(file: BinaryIO, values: Array, sound: Sound) -> None:
    samples, order, width = sound.samples(values), sound.byte_order, sound.bits // 8
    raw = samples.astype(f"{order}{samples.dtype.str[1:]}").reshape(-1, 1).view(np.uint8)
    data = (raw[:, :width] if order == "<" else raw[:, -width:]).tobytes()
    blocks = [
        (kind, data if kind == b"data" else body) for kind, body in _blocks(sound, samples.shape[1])
    ]
    total = 4 + sum(8 + len(body) + len(body) % 2 for _, body in blocks)
    magic = b"RIFF" if order == "<" else b"RIFX"
    if long := total >= _UNKNOWN:
        magic = b"RF64"
        blocks.insert(0, (b"ds64", struct.pack("<QQQI", total + 36, len(data), len(samples), 0)))
    before, after = sound.wrapping if sound.container == ".wav" else (b"", b"")
    file.write(before + struct.pack(f"{order}4sI4s", magic, min(total, _UNKNOWN), b"WAVE"))
    for kind, body in blocks:
        size = _UNKNOWN if long and kind == b"data" else len(body)
        file.writelines([struct.pack(f"{order}4sI", kind, size), body, bytes(len(body) % 2)])
    file.write(after)
