"""Metadata that show the picture as it was: thumbnails, previews and an editor's layers.

The thumbnails that we know are always dropped, as they would be out of date. After inpainting, so
is everything that is large enough and cannot be read as text.
"""

import re
import struct
from collections.abc import Iterator

LEAST_PICTURE = 256  # Bytes. Fewer show nothing that anyone could recognise.
_MOSTLY_TEXT = 0.01  # Of the bytes of a text, no more than this share are control characters.
_CONTROLS = bytes([*range(1, 9), *range(14, 32)])
_SIGNATURES = b"\xff\xd8\xff", b"\x89PNG"
# Base64 or hexadecimal, perhaps in lines, whose ends XML may spell out.
_ENCODED = re.compile(rb"(?:[A-Za-z0-9+/]{32,}+(?:&#xA;|&#10;|\s)*+)++[A-Za-z0-9+/]*+=*+")
_XMP_THUMBNAILS = re.compile(rb"<(x[am]p:Thumbnails)>.*?</\1>", re.DOTALL)
# Photoshop's resources: two forms of the thumbnail, and copies of EXIF and XMP with theirs.
_STALE_RESOURCES = 1033, 1036, 1058, 1059, 1060
_CAPTION = 1028


def may_hold_picture(content: bytes) -> bool:
    if len(content) < LEAST_PICTURE:
        return False
    controls = len(content) - len(content.translate(None, _CONTROLS))
    is_text = controls <= _MOSTLY_TEXT * len(content) and _is_mostly_ascii(content)
    return not is_text or without_encoded(content) != content


def _is_mostly_ascii(content: bytes) -> bool:
    """Or UTF-8. The bytes of a bright picture have no control characters either."""
    return content.decode(errors="replace").count("\ufffd") <= len(content) // 20


def without_encoded(text: bytes) -> bytes:
    return _ENCODED.sub(lambda run: b"" if len(run[0]) >= LEAST_PICTURE else run[0], text)


def without_thumbnails(xmp: bytes) -> bytes:
    return _XMP_THUMBNAILS.sub(b"", xmp)


def _resources(block: bytes) -> Iterator[tuple[int, bytes]]:
    """Each with its number. A resource is a type, that number, a name, a length and the content."""
    at = 0
    while at + 12 <= len(block):
        number, letters = struct.unpack_from(">HB", block, at + 4)
        sized = at + 8 + letters // 2 * 2
        length = int.from_bytes(block[sized : sized + 4])
        end = sized + 4 + length + length % 2
        yield number, block[at:end]
        at = end


def without_stale_resources(block: bytes) -> bytes:
    return b"".join(each for number, each in _resources(block) if number not in _STALE_RESOURCES)


def plain_resources(block: bytes) -> bytes:
    """The caption is text in binary records, unless it has a preview among them."""
    return b"".join(
        each
        for number, each in _resources(block)
        if not may_hold_picture(each)
        or (number == _CAPTION and not any(mark in each for mark in _SIGNATURES))
    )
