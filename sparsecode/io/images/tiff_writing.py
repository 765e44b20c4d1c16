"""Writing TIFF, by tifffile itself: imageio's plugin cannot add EXIF or write page by page."""

import io
import struct
from typing import Any, BinaryIO

import numpy as np
import tifffile

from sparsecode.io.images import exif, ome
from sparsecode.io.images.picture import (
    EXIF,
    NODATA,
    POLARITY,
    PROFILE,
    RESOLUTION,
    VALIDITY,
    XMP,
    Picture,
)
from sparsecode.io.images.tiff_layout import CREDITS, NODATA_TAG, XMP_TAG, Layout, Tag
from sparsecode.runtime.numerics import Array

_CLASSIC_BYTES = 2**32 - 2**25  # What 32-bit offsets reach, less room for the tags.
_COUNTED_BY_WRITER = "ImageJ", "images", "channels", "slices", "frames"
_AS_MASK = {"photometric": "mask", "subfiletype": 4, "compression": "zlib"}
_TEXT, _BYTES, _LONG = 2, 1, 4  # Types of tags.


def _layout(picture: Picture) -> Layout:
    if isinstance(picture.native, Layout):
        return picture.native
    block = picture.exif or b"II"
    credits = [each for each in exif.entries(block) if each.tag in CREDITS and each.type == _TEXT]
    tags = [(each.tag, _TEXT, 0, each.content(block).rstrip(b"\0"), False) for each in credits]
    storage = {"resolution": picture.dpi, "resolutionunit": 2} if picture.dpi else {}
    return Layout(exif.byte_order(block), False, storage, picture.pixels.shape[-1], [tags])


def _is_big(picture: Picture, layout: Layout) -> bool:
    size = picture.pixels.nbytes + (0 if picture.alpha is None else picture.alpha.nbytes)
    room = _CLASSIC_BYTES // (2 if "compression" in layout.storage else 1)  # Noise can grow.
    return not _suits_imagej(picture, layout) and (layout.big or size > room)


def _suits_imagej(picture: Picture, layout: Layout) -> bool:
    types = "B" if picture.channel_axis else "BHhf"
    plain = picture.pixels.shape[-1] in (1, 3) and not layout.storage.get("planarconfig")
    return layout.imagej is not None and plain and picture.pixels.dtype.char in types


def holds(picture: Picture) -> set[str]:
    layout = _layout(picture)
    held = {PROFILE, EXIF, XMP, RESOLUTION, NODATA, POLARITY, VALIDITY, *layout.facts}
    if not _suits_imagej(picture, layout):
        held.discard("ImageJ's axes and pixel size")
    return held - {EXIF} if _is_big(picture, layout) and _directories(picture) else held


def _directories(picture: Picture) -> dict[int, int]:
    found = exif.entries(picture.exif or b"")
    return {entry.tag: entry.offset for entry in found if entry.tag in exif.DIRECTORIES}


def _first_tags(picture: Picture, with_exif: bool) -> list[Tag]:
    tags: list[Tag] = []
    if picture.xmp:
        tags.append((XMP_TAG, _BYTES, len(picture.xmp), picture.xmp, False))
    if picture.nodata is not None:
        tags.append((NODATA_TAG, _TEXT, 0, f"{picture.nodata:.17g}".encode(), False))
    # tifffile refuses pointers to directories, so the code before each keeps its place.
    places = [(code - 1, _LONG, 1, bytes(4), False) for code in _directories(picture)]
    return tags + places if with_exif else tags


def _samples(picture: Picture, layout: Layout) -> tuple[Array, dict[str, Any]]:
    """The pages as they are stored, and the arguments that describe a pixel."""
    samples, bands = picture.pixels, picture.pixels.shape[-1]
    options = {"photometric": "rgb" if bands == 3 else "minisblack"} | layout.storage
    if picture.zero_is_white:
        options["photometric"] = "miniswhite"
    colours = 3 if options["photometric"] == "rgb" else 1
    extras = ["unspecified"] * (bands - colours)
    if picture.alpha is not None:
        samples = np.insert(samples, [layout.alpha_at], picture.alpha, -1)
        kind = "assocalpha" if picture.premultiplied else "unassalpha"
        extras.insert(layout.alpha_at - colours, kind)
    if samples.shape[-1] == 1:
        samples, options["planarconfig"] = samples[..., 0], None
    elif options.get("planarconfig"):
        samples = np.moveaxis(samples, -1, 1)
    else:
        options["planarconfig"] = "contig"
    if samples.dtype.kind != "u" or not _suits_imagej(picture, layout):
        options["colormap"] = None
    elif options.get("colormap") is not None and samples.dtype == np.uint8:
        options["photometric"] = "palette"
    options |= {"extrasamples": extras or None, "iccprofile": picture.profile}
    return samples, options | {"bitspersample": picture.bits, "software": False}


def _masks(picture: Picture) -> Array | None:
    """For each page, if there are holes that the alpha channel does not already show."""
    shown = True if picture.alpha is None else picture.alpha > 0
    if picture.valid is None or (picture.valid == shown).all():
        return None
    return picture.valid[..., 0]


def write(file: BinaryIO, picture: Picture) -> None:
    layout = _layout(picture)
    big, for_imagej = _is_big(picture, layout), _suits_imagej(picture, layout)
    samples, options = _samples(picture, layout)
    tags = [layout.tags[0] + _first_tags(picture, not big), *layout.tags[1:]]
    with tifffile.TiffWriter(
        file, bigtiff=big, byteorder=layout.byte_order, imagej=for_imagej, ome=False
    ) as tiff:
        if for_imagej:
            _write_for_imagej(tiff, picture, layout, samples, options, tags[0])
        else:
            xml = layout.ome and ome.for_one_file(*layout.ome, samples.dtype, layout.byte_order)
            masks = _masks(picture)
            for index, page in enumerate(samples):
                own = {"extratags": tags[index] if index < len(tags) else []}
                tiff.write(
                    page, description=None if index else xml, metadata=None, **own, **options
                )
                if masks is not None:
                    tiff.write(masks[index], metadata=None, software=False, **_AS_MASK)
    if _directories(picture) and not big:
        _append_exif(file, picture)


def _write_for_imagej(
    tiff: Any, picture: Picture, layout: Layout, samples: Array, options: Any, tags: list[Tag]
) -> None:
    """In one piece, as ImageJ reads a stack. Its description must be ASCII, with Java's escapes."""
    notes = {
        key: value for key, value in (layout.imagej or {}).items() if key not in _COUNTED_BY_WRITER
    }
    for key, value in notes.items():
        if isinstance(value, str) and key.islower():
            notes[key] = "".join(c if c.isascii() else f"\\u{ord(c):04X}" for c in value)
    axes = "".join(name if name in "TC" else "Z" for name, _ in picture.stack)
    notes["axes"] = (axes or "Z" * (len(samples) > 1)) + "YXS"[: samples.ndim - 1]
    stack = samples.reshape(*picture.stack_shape, *samples.shape[1:])
    once = [(*tag[:4], True) for tag in tags]
    options = options | {"tile": None, "truncate": stack.nbytes > _CLASSIC_BYTES}
    if options["truncate"]:
        options["compression"] = None
    tiff.write(stack, metadata=notes, extratags=once, **options)


def _append_exif(file: BinaryIO, picture: Picture) -> None:
    """Put the block at the end of the file, and point the first page to its directories."""
    block = picture.exif or b""
    order, start = exif.byte_order(block), file.seek(0, io.SEEK_END)
    start += file.write(bytes(start % 2))
    file.write(exif.moved(block, start))
    file.seek(0)
    with tifffile.TiffFile(file) as tiff:
        places = {code: tiff.pages.first.tags[code - 1].offset for code in _directories(picture)}
    for code, offset in _directories(picture).items():
        file.seek(places[code])
        file.write(struct.pack(f"{order}HHII", code, _LONG, 1, start + offset))
