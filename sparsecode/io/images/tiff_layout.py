"""How a TIFF file stored its pages, and the tags that only another TIFF file can hold."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from sparsecode.io.images import copies

Tag = tuple[int, int, int, bytes, bool]  # As tifffile writes them: code, type, count, value, once.

DESCRIPTION, SOFTWARE, XMP_TAG, NODATA_TAG = 270, 305, 700, 42113
RESOURCES, LAYERS = 34377, 37724  # Photoshop's.
# The description, the camera's make and model, the program, the date, the artist, the copyright.
CREDITS = DESCRIPTION, 271, 272, SOFTWARE, 306, 315, 33432
_CAPTION = 33723
_GEO = {33550, 33922, 34264, 34735, 34736, 34737, 42112, 50844}


def _without_copies(tags: list[Tag]) -> Iterator[Tag]:
    for code, kind, count, value, once in tags:
        if code == RESOURCES and (plain := copies.plain_resources(value)) != value:
            yield from [(code, 1, len(plain), plain, once)] if plain else []
        elif code in (*_GEO, RESOURCES, _CAPTION) or not copies.may_hold_picture(value):
            yield code, kind, count, value, once


def is_georeferenced(codes: Any) -> bool:
    return not _GEO.isdisjoint(codes)


@dataclass(frozen=True)
class Layout:
    byte_order: str
    big: bool
    storage: dict[str, Any]  # Arguments of `TiffWriter.write`, such as the compression.
    alpha_at: int  # Among a pixel's samples.
    tags: list[list[Tag]]  # For each page; or for the first alone, in a stack that is described.
    imagej: dict[str, Any] | None = None
    ome: tuple[str, list[int]] | None = None  # The XML, and the pages of each of its images.
    companions: bool = False  # Whether other files hold some of the pages.

    @property
    def facts(self) -> tuple[str, ...]:
        codes = {tag[0] for page in self.tags for tag in page}
        found = {
            "the GeoTIFF tags": is_georeferenced(codes),
            "ImageJ's axes and pixel size": self.imagej,
            "the OME metadata": self.ome,
            "the pixel size": self.storage.get("resolutionunit") == 1 and not self.imagej,
            "the other TIFF tags": codes - _GEO - set(CREDITS),
        }
        return tuple(name for name, fact in found.items() if fact)

    def without_copies(self) -> "Layout":
        """ImageJ's overlays may be pictures too."""
        imagej = self.imagej and {key: v for key, v in self.imagej.items() if key != "Overlays"}
        tags = [list(_without_copies(page)) for page in self.tags]
        is_same = tags == self.tags and "Overlays" not in (self.imagej or {})
        return self if is_same else replace(self, tags=tags, imagej=imagej)
