"""Which of a TIFF file's pages are the picture, which are its masks, and whether they are whole."""

import math
import os
from typing import Any

import numpy as np
import tifffile

from sparsecode.io.files import FileError, PathLike, check_size
from sparsecode.io.foreign import RAW
from sparsecode.runtime.numerics import Array

TRUNCATED = "the TIFF file is truncated"
_PHOTOMETRIC, _DNG_VERSION = 262, 50706


def opened(path: PathLike) -> Any:
    """Page by page: tifffile's shortcut for ScanImage can miss the last frame."""
    return tifffile.TiffFile(path, is_scanimage=False)


def colour_model(page: Any) -> str:
    """Some instruments leave the tag out, or invent a value for it."""
    if _PHOTOMETRIC in page.tags and isinstance(page.photometric, tifffile.PHOTOMETRIC):
        return str(page.photometric.name)
    return "RGB" if page.samplesperpixel - len(page.extrasamples) == 3 else "MINISBLACK"


def refuse_raw(path: PathLike, first: Any) -> None:
    """A camera puts a preview first, and what its sensor saw in a directory below that."""
    models = {colour_model(page) for page in [first, *(first.pages or ())]}
    if _DNG_VERSION in first.tags or models & {"CFA", "LINEAR_RAW"}:
        raise RAW.refusal(path)


def ends_early(tiff: Any) -> bool:
    """Whether the last page that could be read points on to another."""
    tiff.filehandle.seek(tiff.pages.next_page_offset)
    link = tiff.filehandle.read(tiff.tiff.offsetsize)
    return link != bytes(tiff.tiff.offsetsize)


def full_pages(every: list[Any]) -> list[Any]:
    """Without previews, overviews and masks. If that leaves none, the picture may lie below one."""
    below = [page for each in every if each.is_reduced for page in each.pages or ()]
    found = (
        [page for page in pages if not (page.is_reduced or page.is_mask)]
        for pages in (every, below)
    )
    return next(filter(None, found), every)


def count_empty(path: PathLike, part: Any) -> int:
    """Of the tiles or strips of a page or a series, which tifffile would silently fill in.

    GDAL leaves out those that hold no data. A list that is too short is damage.
    """
    empty = 0
    for page in part.pages if isinstance(part, tifffile.TiffPageSeries) else [part]:
        key, offsets, counts = page.keyframe, page.dataoffsets, page.databytecounts
        if not key.is_contiguous and min(len(offsets), len(counts)) < math.prod(key.chunked):
            raise FileError(path, f"{TRUNCATED}: it lists too few tiles or strips for its size")
        ends = [at + count for at, count in zip(offsets, counts, strict=False)]
        end = offsets[0] + key.nbytes if key.is_contiguous else max(ends)
        if end > page.parent.filehandle.size and (key.is_contiguous or key.compression != 1):
            raise FileError(path, TRUNCATED)
        if not key.is_contiguous:
            empty += sum(not (at and count) for at, count in zip(offsets, counts, strict=False))
    return empty


def read_valid(path: PathLike, every: list[Any], pages: list[Any], limit: int) -> Array | None:
    """GDAL's mask, (pages, H, W, 1): a further page for each, or the file NAME.msk."""
    sides = pages[0].imagelength, pages[0].imagewidth
    masks = [page.asarray() for page in every if page.is_mask and page.shape == sides]
    if not masks and os.path.isfile(beside := f"{os.fspath(path)}.msk"):
        with opened(beside) as tiff:
            check_size(beside, tiff.pages.first.size, limit)
            masks = [tiff.pages.first.asarray()] if tiff.pages.first.shape == sides else []
    return np.array(masks)[..., None] > 0 if len(masks) == len(pages) else None
