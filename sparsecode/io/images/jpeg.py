"""JPEG. imageio codes the pixels; the segments that Pillow would drop are carried by hand."""

import re
import struct
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from sparsecode.io.files import PathLike, check_length, check_size
from sparsecode.io.images import common, copies, exif
from sparsecode.io.images.picture import EXIF, PROFILE, RESOLUTION, XMP, Picture

Segment = tuple[int, bytes]  # Its marker and its content.

_APP0, _APP1, _APP2, _APP13, _COMMENT, _END = 0xE0, 0xE1, 0xE2, 0xED, 0xFE, 0xD9
_HUFFMAN_FRAMES = {0xC0: 2, 0xC1: 2, 0xC2: 1}  # With the bits that a block of 8 × 8 takes at least.
_MARKER = re.compile(rb"\xff[^\x00\x01\xd0-\xd8\xff]")  # The others stand alone, or are no marker.
_PHOTOSHOP = b"Photoshop 3.0\0"
_XMP, _MORE_XMP = b"http://ns.adobe.com/xap/1.0/\0", b"http://ns.adobe.com/xmp/extension/\0"
# Segments that the picture holds, that describe the old coding, or that were the mark of 0.2.0.
_KNOWN = b"JFIF", b"JFXX", b"ICC_PROFILE", b"Adobe", b"Ducky", b"MPF", b"written by sparsecode"
_LONGEST = 65533  # Bytes in a segment.
_NAMES = {_APP1: "the extended XMP", _APP13: "the IPTC caption", _COMMENT: "the comment"}


@dataclass(frozen=True)
class Segments:
    segments: list[Segment]

    @property
    def facts(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(_NAMES[marker] for marker, _ in self.segments))

    def without_copies(self) -> "Segments":
        """Extended XMP is where phones keep the unedited picture, and a depth map."""
        comments = [body for marker, body in self.segments if marker == _COMMENT]
        plain = [(_COMMENT, body) for body in comments if not copies.may_hold_picture(body)]
        plain = _resources(self.segments, copies.plain_resources) + plain
        return self if plain == self.segments else Segments(plain)


def _resources(segments: list[Segment], sift: Callable[[bytes], bytes]) -> list[Segment]:
    """Photoshop's, of which one may span several segments."""
    parts = (body.removeprefix(_PHOTOSHOP) for _, body in segments if body.startswith(_PHOTOSHOP))
    kept, room = sift(b"".join(parts)), _LONGEST - len(_PHOTOSHOP)
    return [(_APP13, _PHOTOSHOP + kept[at : at + room]) for at in range(0, len(kept), room)]


def _segments(content: bytes) -> Iterator[Segment]:
    """Up to the end of the first picture. The last one then holds whatever follows that."""
    at = 2
    while found := _MARKER.search(content, at):
        marker, at = found[0][1], found.end()
        end = len(content) if marker == _END else at + int.from_bytes(content[at : at + 2])
        yield marker, content[at + 2 * (marker != _END) : end]
        at = end


def _unread(segments: list[Segment]) -> Iterator[str]:
    several = any(marker == _APP2 and body.startswith(b"MPF\0") for marker, body in segments)
    known = *_KNOWN, exif.PREFIX, _XMP, _MORE_XMP, _PHOTOSHOP
    for marker, body in segments:
        if marker >> 4 == _APP0 >> 4 and body.strip(b"\0") and not body.startswith(known):
            owner = re.match(rb"[A-Za-z][\w-]{2,19}", body)
            yield f"the segment APP{marker - _APP0}" + (f" ({owner[0].decode()})" if owner else "")
        elif marker == _END and several:
            yield "the further images, such as a preview, an HDR gain map or a film"
        elif marker == _END and body.strip(b"\0\xff\r\n"):
            yield common.APPENDED


def read(path: PathLike, limit: int) -> Picture:
    segments = list(_segments(Path(path).read_bytes()))
    for marker, body in segments:
        if marker in _HUFFMAN_FRAMES:  # The decoder would fill what is missing with grey.
            height, width = struct.unpack_from(">xHH", body)
            check_size(path, height * width, limit)
            check_length(path, height * width / 64 * _HUFFMAN_FRAMES[marker] / 8)
    picture = common.read(path, limit, still=True)
    packets = [body.removeprefix(_XMP) for _, body in segments if body.startswith(_XMP)]
    carried = [each for each in segments if each[1].startswith(_MORE_XMP)]
    carried += _resources(segments, copies.without_stale_resources)
    carried += [each for each in segments if each[0] == _COMMENT]
    return replace(
        picture,
        xmp=copies.without_thumbnails(exif.upright_xmp(packets[0])) if packets else None,
        native=Segments(carried),
        unread=tuple(dict.fromkeys(_unread(segments))),
    )


def _portable(picture: Picture) -> dict[str, bytes]:
    parts = {EXIF: (exif.PREFIX, picture.exif), XMP: (_XMP, picture.xmp)}
    bodies = {name: prefix + body for name, (prefix, body) in parts.items() if body}
    return {name: body for name, body in bodies.items() if len(body) <= _LONGEST}


def holds(picture: Picture) -> set[str]:
    own = picture.native.facts if isinstance(picture.native, Segments) else ()
    fits = all(1 <= round(each) < 2**16 for each in picture.dpi or (0,))
    return {PROFILE, *_portable(picture), *own, *[RESOLUTION] * fits}


def stored_type(picture: Picture) -> np.dtype[np.generic]:
    return np.dtype(np.uint8)


def write(file: BinaryIO, picture: Picture) -> None:
    options: dict[str, Any] = {"quality": 95, "subsampling": 0, "icc_profile": picture.profile}
    if RESOLUTION in holds(picture):
        options["dpi"] = picture.dpi
    samples = picture.for_screen(stored_type(picture), transparent=False)
    content = common.encoded(samples, ".jpg", **options)
    segments = [(_APP1, body) for body in _portable(picture).values()]
    segments += picture.native.segments if isinstance(picture.native, Segments) else []
    header = 4 + int.from_bytes(content[4:6])  # The JFIF segment must stay the first.
    file.write(content[:header])
    for marker, body in segments:
        file.write(struct.pack(">BBH", 0xFF, marker, len(body) + 2) + body)
    file.write(content[header:])
