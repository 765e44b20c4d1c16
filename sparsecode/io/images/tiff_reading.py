"""Reading TIFF, by tifffile itself: imageio's plugin shows neither the series nor the raw tags."""

import json
import math
import re
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from PIL import Image

from sparsecode.io.files import FileError, PathLike, check_size
from sparsecode.io.images import common, copies, exif, ome, tiff_pages
from sparsecode.io.images.picture import Picture, nearest_marker
from sparsecode.io.images.tiff_layout import (
    CREDITS,
    DESCRIPTION,
    LAYERS,
    NODATA_TAG,
    RESOURCES,
    SOFTWARE,
    XMP_TAG,
    Layout,
    Tag,
    is_georeferenced,
)
from sparsecode.io.images.tiff_pages import TRUNCATED, colour_model
from sparsecode.runtime.numerics import Array

# Tags that the writer makes anew: they tell how the pixels are coded, or `Picture` holds them.
_REWRITTEN = {*range(254, 267), 273, *range(277, 285), 288, 289, 292, 293, 296, 317}
_REWRITTEN |= {*range(320, 348), 400, *range(512, 533), XMP_TAG, 32997, 32998, 34675, 40965}
_REWRITTEN |= {*exif.DIRECTORIES, NODATA_TAG, 50674, 50838, 50839}
# These hold offsets into the old file, or the old picture, which an editor would show instead.
_DROPPED = {
    LAYERS: "Photoshop's layers",
    **dict.fromkeys(range(33628, 33632), "MetaMorph's metadata"),
    34412: "the LSM metadata",
    33560: "the Olympus SIS metadata",
    51123: "Micro-Manager's notes on each plane",
}
_DIRECTORY_TYPES = 13, 18
_LOSSLESS = {"LZW", "ADOBE_DEFLATE", "PACKBITS", "ZSTD", "LZMA"}
_UNITS_PER_INCH = {2: 1.0, 3: 2.54}


def read(path: PathLike, limit: int) -> Picture:
    with tiff_pages.opened(path) as tiff:
        if not tiff.pages:
            raise FileError(path, TRUNCATED)
        tiff_pages.refuse_raw(path, tiff.pages.first)
        if not tiff.series or tiff_pages.ends_early(tiff):
            raise FileError(path, TRUNCATED)
        series = _described_series(path, tiff)
        every = [tiff.pages.first] if series else [page.aspage() for page in tiff.pages]
        pages = tiff_pages.full_pages(every)
        check_size(path, sum(each.size for each in series or pages), limit)
        empty, first = sum(tiff_pages.count_empty(path, each) for each in series or pages), pages[0]
        # Programs that know these kinds ignore the orientation, and their axes must stay.
        fixed = tiff.is_imagej or tiff.is_ome or is_georeferenced(first.tags.keys())
        picture = _joined(path, [_read_part(path, tiff, each, fixed) for each in series or pages])
        if empty and picture.nodata is None:
            picture = replace(picture, conversion=f"{empty} of its tiles are empty, and read as 0")
        valid = None if series else tiff_pages.read_valid(path, every, pages, limit)
        picture = _masked(picture, valid, first, fixed)
        layout = _layout(tiff, series, pages, picture, fixed)
        unread = _unread(tiff, first, layout)
        if len(every) > len(pages) * (1 if valid is None else 2):
            unread.append("the overviews or masks")
        stack = _stack(series or tiff.series[:1], len(picture.pixels))
        if len(stack) > 1 and not (layout.imagej or layout.ome or _is_shaped(layout, first)):
            unread.append(f"the axes {tiff.series[0].axes}, which become one list of pages")
        return replace(picture, native=layout, stack=stack, unread=tuple(unread))


def _masked(picture: Picture, valid: Array | None, page: Any, fixed: bool) -> Picture:
    """On a map, what is wholly transparent has no data either."""
    if valid is not None and not fixed:
        valid = Picture(valid).upright(page.tags.valueof(exif.ORIENTATION, 1)).pixels
    if valid is None and picture.alpha is not None and is_georeferenced(page.tags.keys()):
        valid = picture.alpha > 0
    nodata = picture.nodata and nearest_marker(picture.pixels, picture.nodata)
    return replace(picture, valid=valid, nodata=nodata)


def _described_series(path: PathLike, tiff: Any) -> list[Any]:
    """The series of a stack that describes where its planes are; or none, to go by pages."""
    series, first = tiff.series, tiff.pages.first
    if series[0].kind == "ome":
        whole = all(page is not None for each in series for page in each.pages)
        plain = not _needs_pillow(tiff, first) and ome.images_in(tiff.ome_metadata) == len(series)
        return series if whole and plain else []
    promised = (tiff.imagej_metadata or {}).get("images", 1) * first.size
    held = sum(each.size for each in series)
    if held < promised and tiff.filehandle.size > 1.5 * held * first.dtype.itemsize + 10**4:
        raise FileError(path, TRUNCATED)  # If it is small, it is one slice with the stack's tags.
    is_whole_imagej = series[0].kind == "imagej" and held >= promised
    return series if is_whole_imagej or any(each.is_truncated for each in series) else []


def _needs_pillow(tiff: Any, page: Any) -> bool:
    kind = colour_model(page)
    if kind == "YCBCR":
        return page.compression.name != "JPEG"
    # To ImageJ, a palette is only a way to show measured values.
    return kind == "SEPARATED" or (kind == "PALETTE" and not tiff.is_imagej)


def _read_part(path: PathLike, tiff: Any, part: Any, fixed: bool) -> Picture:
    """From a page or a series."""
    page = part.keyframe
    orientation = 1 if fixed else page.tags.valueof(exif.ORIENTATION, 1)
    if not _needs_pillow(tiff, page) or page.bitspersample > 8:
        picture = _picture(path, page, part.asarray())
        return replace(picture, **_metadata(path, page)).upright(orientation)
    if colour_model(page) == "YCBCR" and page.compression == 1 and not page.is_subsampled:
        picture = _picture(path, page, part.asarray())  # Pillow cannot read it before version 13.
        size = page.imagewidth, page.imagelength
        colours = np.array(Image.frombytes("YCbCr", size, picture.pixels.tobytes()).convert("RGB"))
        return replace(picture, pixels=colours[None], **_metadata(path, page)).upright(orientation)
    with common.opened(path) as image:
        turned = common.read_page(image, page.index)  # Pillow applies the orientation itself.
    facts = replace(turned, **_metadata(path, page)).upright(orientation)
    return replace(facts, pixels=turned.pixels, alpha=turned.alpha, nodata=None)


def _alpha_at(page: Any) -> int | None:
    """An extra sample is alpha only if it says so; otherwise it is a band, such as infrared."""
    first = page.samplesperpixel - len(page.extrasamples)
    return next((first + i for i, kind in enumerate(page.extrasamples) if kind in (1, 2)), None)


def _picture(path: PathLike, page: Any, samples: Array) -> Picture:
    kind = colour_model(page)
    known = ("MINISBLACK", "MINISWHITE", "RGB", "YCBCR", "PALETTE")
    if kind not in known or page.dtype.kind == "c":
        found = f"{page.samplesperpixel} {kind} samples of {page.dtype} a pixel"
        raise FileError(path, f"has {found}; save it as grey or RGB")
    planes, _, height, width, interleaved = page.shaped
    samples = np.moveaxis(samples.reshape(-1, *page.shaped), 1, -1)
    samples, alpha = samples.reshape(-1, height, width, planes * interleaved), None
    if (at := _alpha_at(page)) is not None:
        samples, alpha = np.delete(samples, at, -1), samples[..., [at]]
    bits = page.bitspersample
    packed = samples.dtype.kind == "u" and isinstance(bits, int) and bits < 8 * samples.itemsize
    facts: dict[str, Any] = {"bits": bits if packed else None}
    facts["zero_is_white"] = kind == "MINISWHITE"
    return Picture(samples, alpha, page.iccprofile, 1 in page.extrasamples, **facts)


def _joined(path: PathLike, parts: list[Picture]) -> Picture:
    kinds = {(p.pixels.shape[1:], p.pixels.dtype, p.alpha is None, p.zero_is_white) for p in parts}
    if len(kinds) > 1:
        raise FileError(path, "its pages differ in size or type; save them as separate files")
    if len(parts) == 1:
        return parts[0]
    alphas = [part.alpha for part in parts if part.alpha is not None]
    pixels = np.concatenate([part.pixels for part in parts])
    return replace(parts[0], pixels=pixels, alpha=np.concatenate(alphas) if alphas else None)


def _metadata(path: PathLike, page: Any) -> dict[str, Any]:
    """What other formats can hold too."""
    if page.treeindex[0]:
        return {}
    facts: dict[str, Any] = {"exif": _exif(path, page)}
    if XMP_TAG in page.tags:
        facts["xmp"] = page.tags[XMP_TAG].astuple()[3].rstrip(b"\0")
    with suppress(ValueError):
        text = str(page.tags.valueof(NODATA_TAG)).replace(",", ".")
        # Older Windows programs print infinity as 1.#INF, and NaN as 1.#QNAN or 1.#IND.
        facts["nodata"] = float(re.sub(r"1\.#\w+", "nan", re.sub(r"1\.#INF0*", "inf", text)))
    if 282 in page.tags and page.resolutionunit in _UNITS_PER_INCH and min(page.resolution) > 0:
        per_inch = _UNITS_PER_INCH[page.resolutionunit]
        facts["dpi"] = tuple(each * per_inch for each in page.resolution)
    return facts


def _exif(path: PathLike, page: Any) -> bytes | None:
    """The camera's directories and the credits, as a block of their own."""
    structured = page.is_imagej or page.is_ome or page.is_shaped
    credits = [code for code in CREDITS if code in page.tags]
    credits = [code for code in credits if code != DESCRIPTION or not structured]
    directories = [code for code in exif.DIRECTORIES if code in page.tags]
    if not directories and set(credits) <= {SOFTWARE}:
        return None
    source, block = Image.Exif(), Image.Exif()
    block.endian = page.parent.byteorder
    with open(path, "rb") as file, suppress(Exception):  # Damaged notes do not spoil the picture.
        source.load_from_fp(file)
        block.update({code: source[code] for code in credits})
        for code in directories:
            block[code] = {
                tag: value for tag, value in source.get_ifd(code).items() if tag != 40965
            }
        return block.tobytes().removeprefix(exif.PREFIX)
    return None


def _stack(series: list[Any], pages: int) -> tuple[tuple[str, int], ...]:
    first = series[0]
    outer = len(first.shape) - len(first.keyframe.shape)
    axes = [("R", len(series))] if len(series) > 1 else []
    axes += zip(first.axes, first.shape[:outer], strict=False)
    alike = all(each.shape == first.shape for each in series)
    return tuple(axes) if alike and math.prod(n for _, n in axes) == pages else ()


def _storage(page: Any, picture: Picture, converted: bool, sideways: bool) -> dict[str, Any]:
    storage: dict[str, Any] = {}
    if 282 in page.tags and 283 in page.tags:
        ratios = page.tags[282].value, page.tags[283].value
        if all(np.ravel(ratios)) and (page.resolutionunit != 1 or page.resolution != (1, 1)):
            storage["resolution"] = ratios[::-1] if sideways else ratios
            storage["resolutionunit"] = int(page.resolutionunit)
    if page.compression != 1 and not picture.bits:
        storage["compression"] = page.compression if page.compression.name in _LOSSLESS else "zlib"
    if page.is_tiled and not picture.bits and not (page.tilelength % 16 or page.tilewidth % 16):
        storage["tile"] = page.tilelength, page.tilewidth
    if not converted:
        in_colour = colour_model(page) in ("RGB", "YCBCR")
        storage["photometric"] = "rgb" if in_colour else "minisblack"
        storage["planarconfig"] = page.planarconfig.name if page.planarconfig == 2 else None
        storage["colormap"] = page.colormap if page.is_imagej else None
    return storage


def _layout(
    tiff: Any, series: list[Any], pages: list[Any], picture: Picture, fixed: bool
) -> Layout:
    first, kind = pages[0], series[0].kind if series else None
    sideways = not fixed and first.tags.valueof(exif.ORIENTATION, 1) in (5, 6, 7, 8)
    converted = _needs_pillow(tiff, first) and first.bitspersample <= 8
    regrouped = first.axes.startswith("SZ")  # A volume for each colour becomes a page for each Z.
    tags = [_tags(page, fixed, reshaped=converted or sideways or regrouped) for page in pages]
    storage, alpha_at = _storage(first, picture, converted, sideways), _alpha_at(first)
    alpha_at = picture.pixels.shape[-1] if alpha_at is None or converted else alpha_at
    layout = Layout(tiff.byteorder, tiff.is_bigtiff, storage, alpha_at, tags)
    if kind == "imagej":
        return replace(layout, imagej=tiff.imagej_metadata)
    if kind == "ome":
        planes = [each.size // each.keyframe.size for each in series]
        elsewhere = any(page.parent is not tiff for each in series for page in each.pages)
        return replace(layout, ome=(tiff.ome_metadata, planes), companions=elsewhere)
    return layout


def _tags(page: Any, fixed: bool, reshaped: bool) -> list[Tag]:
    skipped = _REWRITTEN | set(_DROPPED) | (set() if fixed else {exif.ORIENTATION})
    tags = []
    for tag in page.tags.values():
        if tag.code in skipped or tag.dtype in _DIRECTORY_TYPES:
            continue
        if tag.code == DESCRIPTION and (page.is_imagej or page.is_ome or page.is_shaped):
            if page.is_shaped and not reshaped and str(tag.value).startswith("{"):
                notes = {key: v for key, v in json.loads(tag.value).items() if key != "truncated"}
                tags.append((DESCRIPTION, 2, 0, json.dumps(notes).encode(), False))
            continue
        code, kind, count, value, _ = tag.astuple()
        if code == RESOURCES:
            value = copies.without_stale_resources(value)
            kind, count = 1, len(value)
        tags += [(code, kind, count, value, False)] if count else []
    return tags


def _is_shaped(layout: Layout, page: Any) -> bool:
    return page.is_shaped and any(tag[0] == DESCRIPTION for tag in layout.tags[0])


def _unread(tiff: Any, first: Any, layout: Layout) -> list[str]:
    found = {name: True for code, name in _DROPPED.items() if code in first.tags}
    is_described = layout.imagej or tiff.is_ome
    found |= {
        "the overviews": bool(first.subifds),
        "the OME metadata, whose other files or planes are missing": tiff.is_ome and not layout.ome,
        "ImageJ's description, which does not fit the pages": tiff.is_imagej and not is_described,
        "the palette's nodata value": NODATA_TAG in first.tags and _needs_pillow(tiff, first),
    }
    return [name for name, is_unread in found.items() if is_unread]
