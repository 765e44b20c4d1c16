"""FLAC, by libsndfile. It would drop most tags and the cover, so we carry those blocks."""

import io
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np

from sparsecode.io.files import FileError, PathLike, check_size, extra, reading
from sparsecode.io.sound import Block, Sound, id3_tags
from sparsecode.runtime.numerics import Array, cast

_SUBTYPES = {8: "PCM_S8", 16: "PCM_16", 24: "PCM_24"}
_STREAM, _COMMENTS = b"\0", b"\4"
_CARRIED = b"\2", _COMMENTS, b"\5", b"\6"  # An application's data, the tags, the cues, a picture.
_LAST = 0x80  # The flag on the last block before the sound.
_UNKNOWN_FRAMES = 2**62  # libsndfile reports more than this for a stream without a length.
MOST_BITS = 24


def library(path: PathLike) -> Any:
    return extra(path, "soundfile", "flac")


def _blocks(file: BinaryIO) -> Iterator[Block]:
    """The file is left at the first frame of sound."""
    head = b"\0" if file.read(4) == b"fLaC" else b""
    while head and not head[0] & _LAST and len(head := file.read(4)) == 4:
        yield bytes([head[0] & ~_LAST]), file.read(int.from_bytes(head[1:]))


def _is_tagged(kind: bytes, body: bytes) -> bool:
    """The block of comments always names the encoder first."""
    return kind != _COMMENTS or len(body) > 8 + int.from_bytes(body[:4], "little")


def read_flac(path: PathLike, limit: int) -> tuple[Array, Sound]:
    with reading(path, "FLAC file"), open(path, "rb") as file:
        wrapping = id3_tags(file)
        blocks = tuple(block for block in _blocks(file) if block[0] in _CARRIED)
        file.seek(0)
        with library(path).SoundFile(file) as stream:
            if stream.frames > _UNKNOWN_FRAMES:
                raise FileError(
                    path, "was written to a pipe, and lacks its length; encode it again"
                )
            check_size(path, stream.frames * stream.channels, limit)
            bits = {name: bits for bits, name in _SUBTYPES.items()}.get(stream.subtype, 32)
            values = stream.read(dtype="int32") >> (32 - bits)
            if len(values) < stream.frames:
                raise FileError(path, "the FLAC file is truncated")
            tags = any(wrapping) or any(_is_tagged(*block) for block in blocks)
            sound = Sound(stream.samplerate, bits, False, ".flac", blocks, tags, wrapping=wrapping)
    return (values + sound.silence).astype(sound.dtype), sound


def check_holds(path: PathLike, sound: Sound, channels: int) -> None:
    """By a trial, since the rates that it takes depend on the version of libFLAC."""
    soundfile = library(path)
    try:
        soundfile.write(io.BytesIO(), np.zeros((1, channels)), sound.rate, format="FLAC")
    except soundfile.SoundFileError as error:
        cause = f"FLAC cannot hold {channels} channel{'s' * (channels > 1)} at {sound.rate} Hz"
        raise FileError(path, f"{cause}; use .wav") from error


def write_flac(file: BinaryIO, values: Array, sound: Sound) -> None:
    bits, encoded = min(sound.bits, MOST_BITS), io.BytesIO()
    levels = (values - float(sound.silence)) * 2 ** (bits - 1) / (sound.silence - sound.limits[0])
    whole = cast(levels, np.dtype(np.int32)).clip(-(2 ** (bits - 1)), 2 ** (bits - 1) - 1)
    library(file.name).write(
        encoded, whole << (32 - bits), sound.rate, _SUBTYPES[bits], format="FLAC"
    )
    encoded.seek(0)
    blocks = list(_blocks(encoded))
    before, after = sound.wrapping if sound.container == ".flac" else (b"", b"")
    if sound.container == ".flac":
        blocks = [*(block for block in blocks if block[0] == _STREAM), *sound.blocks]
    file.write(before + b"fLaC")
    for number, (kind, body) in enumerate(blocks, 1):
        flagged = kind[0] | _LAST if number == len(blocks) else kind[0]
        file.write(bytes([flagged]) + len(body).to_bytes(3) + body)
    file.writelines([encoded.read(), after])
