"""HEIC, by pillow-heif itself: through Pillow, it would cut 10 and 12 bits to 8."""

import io
import math
import struct
from dataclasses import dataclass
from typing import Any, BinaryIO

import numpy as np

from sparsecode.io.files import PathLike, check_size, extra
from sparsecode.io.images import common, exif
from sparsecode.io.images.picture import EXIF, PROFILE, XMP, Picture, page_picture

_COLOUR = "nclx_profile", "content_light_level", "mastering_display_colour_volume"
# The codes of H.273 for the primaries and the curves that a viewer assumes anyway.
_USUAL_PRIMARIES, _USUAL_CURVES = (1, 2), (1, 2, 6, 13)


@dataclass(frozen=True)
class Coding:
    bits: int
    colour: dict[str, Any]

    @property
    def facts(self) -> tuple[str, ...]:
        codes = self.colour.get("nclx_profile") or {}
        usual = codes.get("color_primaries", 1) in _USUAL_PRIMARIES
        usual = usual and codes.get("transfer_characteristics", 1) in _USUAL_CURVES
        return () if usual else ("the wide gamut or the HDR curve",)

    def without_copies(self) -> "Coding":
        return self


def library(path: PathLike) -> Any:
    return extra(path, "pillow_heif", "heic")


def _has_more_boxes(path: PathLike) -> bool:
    """Whether the file holds more than its items. Each box begins with its size and its type."""
    with open(path, "rb") as file:
        while len(head := file.read(8)) == 8:
            size, kind = struct.unpack(">I4s", head)
            if kind not in (b"ftyp", b"meta", b"mdat", b"free", b"skip"):
                return True
            rest = int.from_bytes(file.read(8)) - 16 if size == 1 else size - 8
            if rest < 0:  # It runs to the end.
                break
            file.seek(rest, io.SEEK_CUR)
    return False


def read(path: PathLike, limit: int) -> Picture:
    images = library(path).open_heif(path, convert_hdr_to_8bit=False)
    check_size(path, math.prod(images.size) * len(images.mode.partition(";")[0]), limit)
    info = images.info
    further = len(images) > 1 or info.get("depth_images") or info.get("aux")
    unread = {
        "the further images, such as a depth map or an HDR gain map": further,
        common.APPENDED: _has_more_boxes(path),
    }
    picture = page_picture(
        np.array(images),
        profile=info.get("icc_profile"),
        premultiplied=bool(images.premultiplied_alpha),
        native=Coding(info["bit_depth"], {name: info[name] for name in _COLOUR if name in info}),
        unread=tuple(name for name, is_there in unread.items() if is_there),
    )
    # The decoder has turned the pixels, by the container's own orientation.
    return common.described(picture, info).upright(1)


def holds(picture: Picture) -> set[str]:
    own = picture.native.facts if isinstance(picture.native, Coding) else ()
    return {PROFILE, EXIF, XMP, *own}


def stored_type(picture: Picture) -> np.dtype[np.generic]:
    deep = isinstance(picture.native, Coding) and picture.pixels.itemsize > 1
    return np.dtype(np.uint16 if deep else np.uint8)


def write(file: BinaryIO, picture: Picture) -> None:
    samples = picture.for_screen(stored_type(picture), transparent=True)
    mode = ["L", "LA", "RGB", "RGBA"][np.atleast_3d(samples).shape[-1] - 1]
    options: dict[str, Any] = {"quality": 95, "chroma": 444, "xmp": picture.xmp}
    options["exif"] = picture.exif and exif.PREFIX + picture.exif
    if picture.profile:
        options["icc_profile"] = picture.profile
    if isinstance(picture.native, Coding):
        options |= picture.native.colour
        if samples.dtype == np.uint16:
            bits = picture.native.bits
            levels = np.rint(samples / 2 ** (16 - bits)).clip(0, 2**bits - 1)
            samples, mode = levels.astype(np.uint16), f"{'I' if mode == 'L' else mode};{bits}"
    size = samples.shape[1], samples.shape[0]
    library(file.name).encode(mode, size, samples.tobytes(), file, **options)
