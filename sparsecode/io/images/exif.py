"""EXIF blocks, edited in place: a camera's own notes hold offsets, which rewriting would break."""

import re
import struct
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from sparsecode.io.images.copies import may_hold_picture

PREFIX = b"Exif\0\0"  # Before the block, in a JPEG or a HEIC file.
ORIENTATION = 274  # The same tag in EXIF and in TIFF.
DIRECTORIES = 34665, 34853  # The tags that point to the camera's settings and to the position.
_INTEROPERABILITY = 40965  # It points to a third directory, from the first of those.
_ACROSS_AND_DOWN = (256, 257), (282, 283), (40962, 40963), (41486, 41487)  # Sizes, resolutions.
_THUMBNAIL = 513, 514  # Its offset and its length.
_MAKER_NOTE = 37500
_XMP_ORIENTATION = re.compile(rb"""(tiff:Orientation(?:\s*=\s*["']|>)\s*)(\d)""")
_TYPE_BYTES = dict(enumerate([1, 1, 2, 4, 8, 1, 1, 2, 4, 8, 4, 8, 4], 1))


class Entry(NamedTuple):
    at: int  # Of its 12 bytes: the tag, the type, the count, and the value or its offset.
    tag: int
    type: int
    length: int
    offset: int

    @property
    def size(self) -> int:
        return self.length * _TYPE_BYTES.get(self.type, 0)

    def content(self, block: bytes | bytearray) -> bytes:
        start = self.offset if self.size > 4 else self.at + 8
        return bytes(block[start : start + self.size])


def byte_order(block: bytes | bytearray) -> str:
    return "<" if block[:2] == b"II" else ">"


def entries(block: bytes | bytearray, start: int | None = None) -> list[Entry]:
    """Those of the directory at `start`, by default the first; as many as can be read."""
    order, found = byte_order(block), []
    with suppress(struct.error):
        start = struct.unpack_from(f"{order}I", block, 4)[0] if start is None else start
        for index in range(struct.unpack_from(f"{order}H", block, start)[0]):
            at = start + 2 + 12 * index
            found.append(Entry(at, *struct.unpack_from(f"{order}HHII", block, at)))
    return found


def _all_entries(block: bytes | bytearray) -> Iterator[Entry]:
    for entry in entries(block):
        yield entry
        for inner in entries(block, entry.offset) if entry.tag in DIRECTORIES else []:
            yield inner
            yield from entries(block, inner.offset) if inner.tag == _INTEROPERABILITY else []


def upright(block: bytes, sideways: bool) -> bytes:
    """For pixels that have been turned. The thumbnail is erased, as it shows the old picture."""
    edited, order = bytearray(block), byte_order(block)
    found = {entry.tag: entry.at for entry in _all_entries(block)}
    if ORIENTATION in found:
        struct.pack_into(f"{order}HIHH", edited, found[ORIENTATION] + 2, 3, 1, 1, 0)
    for across, down in _ACROSS_AND_DOWN if sideways else ():
        if across in found and down in found:
            first, second = (slice(found[tag] + 2, found[tag] + 12) for tag in (across, down))
            edited[first], edited[second] = block[second], block[first]
    with suppress(struct.error, IndexError):
        link = entries(block)[-1].at + 12
        (following,) = struct.unpack_from(f"{order}I", block, link)
        thumbnail = {each.tag: each.offset for each in entries(block, following) if following}
        start, length = (thumbnail.get(tag, 0) for tag in _THUMBNAIL)
        edited[link : link + 4] = bytes(4)
        if start:
            edited[start : start + length] = bytes(len(block[start : start + length]))
    return bytes(edited)


def without_blobs(block: bytes) -> bytes:
    """Only the directories and their plain values. A camera's own notes often hold a preview, or
    point to one that lies elsewhere in the block."""
    kept, order = bytearray(len(block)), byte_order(block)
    kept[:8] = block[:8]
    for entry in _all_entries(block):
        value = slice(entry.offset, entry.offset + entry.size * (entry.size > 4))
        kept[entry.at : entry.at + 12] = block[entry.at : entry.at + 12]
        if entry.tag == _MAKER_NOTE or may_hold_picture(block[value]):
            struct.pack_into(f"{order}II", kept, entry.at + 4, 0, 0)
        else:
            kept[value] = block[value]
        if entry.tag in (*DIRECTORIES, _INTEROPERABILITY):
            kept[entry.offset : entry.offset + 2] = block[entry.offset : entry.offset + 2]
    for first in entries(block)[:1]:
        kept[first.at - 2 : first.at] = block[first.at - 2 : first.at]
    return bytes(kept)


def orientation(block: bytes | None, xmp: bytes | None) -> int:
    """EXIF's word comes before XMP's."""
    for entry in entries(block or b""):
        if entry.tag == ORIENTATION:
            return max(entry.content(block or b""), default=1)  # One byte, in either order.
    found = _XMP_ORIENTATION.search(xmp or b"")
    return int(found[2]) if found else 1


def upright_xmp(packet: bytes) -> bytes:
    return _XMP_ORIENTATION.sub(rb"\g<1>1", packet)


def moved(block: bytes, by: int) -> bytes:
    """With offsets that hold where it lies this far into a TIFF file."""
    edited = bytearray(block)
    for entry in _all_entries(block):
        if entry.size > 4 or entry.tag in (*DIRECTORIES, _INTEROPERABILITY):
            offset = (entry.offset + by) % 2**32
            struct.pack_into(f"{byte_order(block)}I", edited, entry.at + 8, offset)
    return bytes(edited)
