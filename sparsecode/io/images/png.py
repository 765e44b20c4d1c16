"""PNG. Pillow sees only the pixels: it drops some chunks, refuses others, and cuts 16 bits to 8."""

import struct
import zlib
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, BinaryIO

import imagecodecs
import numpy as np

from sparsecode.io.files import DEFLATE_RATIO, PathLike, check_length, check_size
from sparsecode.io.images import common, copies, exif
from sparsecode.io.images.picture import EXIF, PROFILE, RESOLUTION, XMP, Picture, page_picture

Chunk = tuple[bytes, bytes]  # Its type and its content.

_SIGNATURE, _HEADER = 8, 33  # Bytes, to the end of each.
_XMP = b"XML:com.adobe.xmp\0"
_METRES_PER_INCH = 0.0254
_USUAL_GAMMA = range(45000, 46000)  # About 1/2.2, which a viewer assumes anyway.
_COLOUR = {b"gAMA", b"cHRM", b"sRGB", b"cICP", b"mDCV", b"cLLI", b"mDCv", b"cLLi"}
_TEXT = {b"tEXt", b"zTXt", b"iTXt"}
_OF_PIXELS = {b"IHDR", b"PLTE", b"tRNS", b"IDAT", b"acTL", b"fcTL", b"fdAT", b"IEND"}
# They describe how the old pixels were stored. The last is the mark of release 0.2.0.
_OUTDATED = {b"bKGD", b"sBIT", b"hIST", b"sPLT", b"tIME", b"iDOT", b"orNT", b"scWR"}
_RAW = b"Raw profile type "  # ImageMagick's text for the metadata of other formats, in hexadecimal.
_LONGEST_TEXT = 2**26  # Bytes to unpack. No packet of metadata is near this.


@dataclass(frozen=True)
class Chunks:
    chunks: list[Chunk]

    @property
    def facts(self) -> tuple[str, ...]:
        kinds = dict(self.chunks)
        usual = int.from_bytes(kinds.get(b"gAMA", b"")) in _USUAL_GAMMA
        implied = {b"gAMA", b"sRGB", b"cHRM"} if b"sRGB" in kinds else {b"gAMA"} if usual else set()
        names = dict.fromkeys(_COLOUR, "the gamma and the chromaticity")
        names |= dict.fromkeys(_TEXT, "the text")
        stated = [kind for kind in kinds if kind not in implied]
        named = (names.get(kind, f"the chunk {kind.decode()}") for kind in stated)
        return tuple(dict.fromkeys(named))

    def without_copies(self) -> "Chunks":
        plain = [each for each in self.chunks if not copies.may_hold_picture(_text(*each))]
        return self if plain == self.chunks else Chunks(plain)


def _spans(content: bytes) -> Iterator[tuple[bytes, slice]]:
    """Each chunk's type, and where it lies with its length and its checksum."""
    at, kind = _SIGNATURE, b""
    while at + 8 <= len(content) and kind != b"IEND":
        length, kind = struct.unpack_from(">I4s", content, at)
        yield kind, slice(at, at + length + 12)
        at += length + 12


def _text(kind: bytes, body: bytes) -> bytes:
    """What follows the keyword, unpacked; or the whole of a chunk that has none."""
    if kind not in {*_TEXT, b"iCCP"}:
        return body
    text = body.partition(b"\0")[2]
    packed, text = (
        (False, text) if kind == b"tEXt" else (kind != b"iTXt" or any(text[:1]), text[1:])
    )
    text = (
        text[1:].split(b"\0", 2)[-1] if kind == b"iTXt" else text
    )  # Its language and translation.
    with suppress(zlib.error):
        return zlib.decompressobj().decompress(text, _LONGEST_TEXT) if packed else text
    return b""


def _raw_profile(kind: bytes, body: bytes) -> tuple[bytes, bytes]:
    """Its name and its bytes; or nothing, if the chunk is no such profile."""
    if kind in _TEXT and body.startswith(_RAW):
        with suppress(ValueError):
            name, _, *lines = _text(kind, body).split()
            return name.lower(), bytes.fromhex(b"".join(lines).decode())
    return b"", b""


def _portable(kind: bytes, body: bytes) -> dict[str, Any]:
    """The field of `Picture` for a chunk that other formats can hold too."""
    name, raw = _raw_profile(kind, body)
    if kind == b"eXIf" or name == b"exif" or raw.startswith(exif.PREFIX):
        return {"exif": (raw or body).removeprefix(exif.PREFIX) or None}
    if name == b"xmp" or (kind in _TEXT and body.startswith(_XMP)):
        return {"xmp": raw or _text(kind, body) or None}
    if kind == b"iCCP":
        return {"profile": _text(kind, body) or None}
    if kind == b"pHYs" and body[8:] == b"\1":
        dpi = tuple(count * _METRES_PER_INCH for count in struct.unpack_from(">II", body))
        return {"dpi": dpi if all(dpi) else None}
    return {}


def _is_outdated(kind: bytes, body: bytes) -> bool:
    """ImageMagick repeats EXIF's orientation as text, and keeps Photoshop's thumbnail."""
    raw = _raw_profile(kind, body)[1]
    has_thumbnail = raw.startswith(b"8BIM") and copies.without_stale_resources(raw) != raw
    is_turning = kind in _TEXT and body.startswith(b"exif:Orientation\0")
    return kind in _OUTDATED or has_thumbnail or is_turning


def _pixels(path: PathLike, limit: int, bare: bytes, profile: bytes | None) -> Picture:
    width, height, bits, colour_type = struct.unpack_from(">IIBB", bare, 16)
    check_size(path, width * height, limit)
    check_length(path, width * height * bits / 8 / DEFLATE_RATIO)
    picture = common.read(path, limit, content=bare)
    if bits == 16:
        return page_picture(imagecodecs.png_decode(bare))
    if colour_type == 3 and profile and picture.channel_axis is None:  # The profile is for RGB.
        return replace(picture, pixels=picture.pixels.repeat(3, -1))
    if bits in (2, 4) and colour_type == 0:
        picture = replace(picture, conversion=f"its {bits}-bit values are spread over 0 to 255")
        if key := dict(_spans(bare)).get(b"tRNS"):  # Pillow spreads the pixels, but not their key.
            keyed = picture.pixels == int.from_bytes(bare[key][8:-4]) * 255 // (2**bits - 1)
            picture = replace(picture, alpha=np.uint8(255) * ~keyed)
    return picture


def read(path: PathLike, limit: int) -> Picture:
    content = Path(path).read_bytes()
    spans, carried, unread = list(_spans(content)), [], []
    facts: dict[str, Any] = {}
    for kind, body in ((kind, content[at][8:-4]) for kind, at in spans if kind not in _OF_PIXELS):
        if found := _portable(kind, body):
            facts = facts | found if kind == b"eXIf" else found | facts
        elif _is_outdated(kind, body) or not kind.isalpha():
            continue
        elif kind in _COLOUR or kind[3:].islower():  # That letter says: it holds for any pixels.
            carried.append((kind, body))
        else:
            unread.append(f"the chunk {kind.decode()}")
    if spans and content[spans[-1][1].stop :].strip(b"\0\r\n"):
        unread.append(common.APPENDED)
    bare = content[:_SIGNATURE] + b"".join(content[at] for kind, at in spans if kind in _OF_PIXELS)
    picture = _pixels(path, limit, bare, facts.get("profile"))
    picture = replace(picture, **facts, native=Chunks(carried), unread=tuple(dict.fromkeys(unread)))
    return picture.upright(exif.orientation(picture.exif, picture.xmp))


def holds(picture: Picture) -> set[str]:
    own = picture.native.facts if isinstance(picture.native, Chunks) else ()
    return {PROFILE, EXIF, XMP, *own, *[RESOLUTION] * bool(_per_metre(picture))}


def stored_type(picture: Picture) -> np.dtype[np.generic]:
    return np.dtype(np.uint8 if picture.pixels.itemsize == 1 else np.uint16)


def _per_metre(picture: Picture) -> list[int]:
    counts = [round(each / _METRES_PER_INCH) for each in picture.dpi or ()]
    return counts if all(0 < count < 2**31 for count in counts) else []


def _metadata(picture: Picture) -> Iterator[Chunk]:
    if picture.profile:
        yield b"iCCP", b"ICC profile\0\0" + zlib.compress(picture.profile)
    if counts := _per_metre(picture):
        yield b"pHYs", struct.pack(">IIB", *counts, 1)
    if picture.exif:
        yield b"eXIf", picture.exif
    if picture.xmp:
        yield b"iTXt", _XMP + bytes(4) + picture.xmp
    if isinstance(picture.native, Chunks):
        yield from picture.native.chunks


def write(file: BinaryIO, picture: Picture) -> None:
    samples = picture.for_screen(stored_type(picture), transparent=True)
    if picture.pixels.dtype == bool and samples.ndim == 2:
        samples = samples > 0
    deep = samples.dtype == np.uint16
    content = bytes(imagecodecs.png_encode(samples)) if deep else common.encoded(samples, ".png")
    file.write(content[:_HEADER])
    for kind, body in _metadata(picture):
        checksum = struct.pack(">I", zlib.crc32(kind + body))
        file.write(struct.pack(">I", len(body)) + kind + body + checksum)
    file.write(content[_HEADER:])
