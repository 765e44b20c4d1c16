"""Reading through imageio: PNG, JPEG, BMP, WebP and GIF, and the TIFF pages that need Pillow."""

import io
import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import imageio.v3 as iio
import numpy as np
from PIL import Image, ImageCms

from sparsecode.io.files import FileError, PathLike, check_size
from sparsecode.io.images import exif
from sparsecode.io.images.picture import Picture, page_picture
from sparsecode.runtime.numerics import Array

APPENDED = "the data after the picture, such as the film of a motion photo"
_pillow_lock = threading.Lock()


@contextmanager
def opened(path: PathLike, content: bytes | None = None) -> Iterator[Any]:
    """Without Pillow's own size limit, which would pre-empt ours. `content` stands in for the file.

    It gets an open file: given the path, it scrambles an uncompressed TIFF that lies on its side.
    """
    with _pillow_lock, open(path, "rb") if content is None else io.BytesIO(content) as file:
        before, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None
        try:
            try:
                image = iio.imopen(file, "r", plugin="pillow")
            except OSError as error:
                raise ValueError("its header is damaged") from error
            with image:
                yield image
        finally:
            Image.MAX_IMAGE_PIXELS = before


def read(
    path: PathLike, limit: int, *, still: bool = False, content: bytes | None = None
) -> Picture:
    with opened(path, content) as image:
        check_size(path, math.prod(image.properties(index=0).shape), limit)
        if not still and image.properties(index=...).n_images > 1:
            raise FileError(path, "is an animation; save its frames as a multi-page TIFF")
        picture, info = read_page(image, 0), image.metadata(index=0, exclude_applied=False)
    return described(picture, info).upright(info.get("Orientation", 1))


def described(picture: Picture, info: dict[str, Any]) -> Picture:
    """With the EXIF, XMP and resolution from what Pillow calls an image's info."""
    packet = info.get("xmp") or info.get("XML:com.adobe.xmp")
    dpi = tuple(map(float, info.get("dpi", (0, 0))))
    return replace(
        picture,
        exif=(info.get("exif") or b"").removeprefix(exif.PREFIX) or None,
        xmp=packet.encode() if isinstance(packet, str) else packet,
        dpi=(dpi[0], dpi[1]) if all(0 < each < math.inf for each in dpi) else None,
    )


def read_page(image: Any, index: int) -> Picture:
    """As grey or RGB, with alpha in place of a colour key."""
    info = image.metadata(index=index)
    mode, profile = info["mode"], info.get("icc_profile")
    if mode == "CMYK":
        colours = _from_inks(image.read(index=index), profile)
        return page_picture(colours, conversion="its CMYK inks become RGB")
    if mode == "1" and "transparency" not in info:
        # Pillow stores True as 255, which NumPy's arithmetic on booleans does not expect.
        return page_picture(image.read(index=index).view(np.uint8) > 0, profile=profile)
    keyed = mode.endswith("A") or "transparency" in info
    grey = mode in ("1", "L", "LA")
    samples = image.read(index=index, mode="RGBA" if keyed else "L" if grey else "RGB")
    if mode in ("P", "PA"):
        grey = not profile and (samples[..., :3] == samples[..., :1]).all()
    if grey and samples.ndim == 3:
        samples = samples[..., [0, 3] if keyed else [0]]
    return page_picture(samples, profile=profile)


def _from_inks(inks: Array, profile: bytes | None) -> Array:
    image = Image.frombytes("CMYK", (inks.shape[1], inks.shape[0]), inks.tobytes())
    if not profile:
        return np.array(image.convert("RGB"))
    press, screen = ImageCms.ImageCmsProfile(io.BytesIO(profile)), ImageCms.createProfile("sRGB")
    return np.array(ImageCms.profileToProfile(image, press, screen, outputMode="RGB"))


def encoded(samples: Array, suffix: str, **options: Any) -> bytes:
    return iio.imwrite(
        "<bytes>", samples, plugin="pillow", extension=suffix, is_batch=False, **options
    )
