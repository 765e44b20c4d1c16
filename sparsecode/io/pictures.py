"""Image files read as they are displayed, with what is needed to write them back alike."""

import io
import math
import threading
import warnings
from dataclasses import dataclass, replace
from typing import Any

import imagecodecs
import numpy as np
import tifffile
from PIL import Image, ImageCms, UnidentifiedImageError

from sparsecode.core.arrays import Array
from sparsecode.io.files import FileError, PathLike, check_size, reading, signature

_ORIENTATION = 274  # The same tag in EXIF and in TIFF.
_pillow_lock = threading.Lock()


@dataclass(frozen=True)
class Picture:
    pixels: Array  # (pages, H, W, C), with C = 1 or 3.
    alpha: Array | None = None  # (pages, H, W, 1)
    profile: bytes | None = None
    premultiplied: bool = False

    @property
    def channel_axis(self) -> int | None:
        return -1 if self.pixels.shape[-1] > 1 else None

    @property
    def pages(self) -> list[Array]:
        """Each page as (H, W) or (H, W, 3)."""
        return list(self.pixels if self.channel_axis else self.pixels[..., 0])

    def with_pages(self, pages: list[Array]) -> "Picture":
        return replace(self, pixels=np.stack(pages).reshape(self.pixels.shape))


def is_picture(path: PathLike) -> bool:
    starts = b"\x89PNG", b"\xff\xd8\xff", b"II*\0", b"MM\0*", b"II+\0", b"MM\0+", b"GIF8"
    head = signature(path)
    by_name = str(path).lower().endswith((".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp"))
    return head.startswith(starts) or head[8:12] == b"WEBP" or by_name


def read_picture(path: PathLike, limit: int) -> Picture:
    with reading(path, "image"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Decoders grumble about metadata that we do not use.
        warnings.filterwarnings("always", module=__name__)
        if signature(path)[:2] in (b"II", b"MM"):
            return _read_tiff(path, limit)
        with _open(path) as image:
            check_size(path, math.prod(image.size) * len(image.getbands()), limit)
            if getattr(image, "n_frames", 1) > 1 and image.format != "MPO":
                raise FileError(path, "is an animation; save its frames as a multi-page TIFF")
            return _read_page(path, image)


def _open(path: PathLike) -> Any:
    """Open with Pillow, whose own size limit would pre-empt ours."""
    with _pillow_lock:
        before, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None
        try:
            return Image.open(path, formats=["PNG", "JPEG", "TIFF", "BMP", "WEBP", "GIF"])
        except UnidentifiedImageError:
            raise FileError(path, "not a PNG, JPEG, TIFF, BMP, WebP or GIF image") from None
        finally:
            Image.MAX_IMAGE_PIXELS = before


def _read_page(path: PathLike, image: Any) -> Picture:
    image.load()
    profile, orientation = image.info.get("icc_profile"), image.getexif().get(_ORIENTATION, 1)
    if image.format == "PNG" and signature(path)[24] == 16:  # Pillow would keep only 8 bits.
        with open(path, "rb") as file:
            return _picture(imagecodecs.png_decode(file.read()), orientation, profile)
    if image.mode == "CMYK" and profile:
        inks, screen = ImageCms.ImageCmsProfile(io.BytesIO(profile)), ImageCms.createProfile("sRGB")
        image, profile = ImageCms.profileToProfile(image, inks, screen, outputMode="RGB"), None
    if image.mode in ("P", "PA"):
        colours = np.asarray(image.convert("RGB"))
        grey = not profile and (colours == colours[..., :1]).all()
    else:
        grey = image.mode in ("1", "L", "LA")
    if image.has_transparency_data:
        image = image.convert("RGBA").convert("LA" if grey else "RGBA")
    elif image.mode != "1":
        image = image.convert("L" if grey else "RGB")
    pixels = np.asarray(image)
    # Pillow stores True as 255, which NumPy's arithmetic on booleans does not expect.
    pixels = pixels.view(np.uint8) > 0 if pixels.dtype == bool else pixels
    return _picture(pixels, orientation, profile)


def _picture(samples: Array, orientation: int, profile: bytes | None) -> Picture:
    """From one page (H, W) or (H, W, samples) as it is stored."""
    samples = np.atleast_3d(samples)
    if orientation in (5, 6, 7, 8):
        samples = samples.swapaxes(0, 1)
    if orientation in (2, 3, 6, 7):
        samples = samples[:, ::-1]
    if orientation in (3, 4, 7, 8):
        samples = samples[::-1]
    if samples.shape[-1] in (1, 3):
        return Picture(samples[None], None, profile)
    return Picture(samples[None, ..., :-1], samples[None, ..., -1:], profile)


def _read_tiff(path: PathLike, limit: int) -> Picture:
    with tifffile.TiffFile(path) as tiff:
        pages = [page.aspage() for page in tiff.pages if not page.aspage().is_reduced]
        check_size(path, sum(page.size for page in pages), limit)
        expected = max((series.size for series in tiff.series[:1]), default=1)
        if sum(page.size for page in pages) < expected or _ends_early(tiff):
            raise FileError(path, "the TIFF file is truncated, or stores its pages in an odd way")
        if len(tiff.series[0].axes.strip("YXS")) > 1:
            message = f"its axes {tiff.series[0].axes} become one list of {len(pages)} pages"
            warnings.warn(f"{path}: {message}", stacklevel=2)
        read = [_read_tiff_page(path, page) for page in pages]
    if len({(page.pixels.shape, page.pixels.dtype, page.alpha is None) for page in read}) > 1:
        raise FileError(path, "its pages differ in size or type; save them as separate files")
    alphas = [page.alpha for page in read if page.alpha is not None]
    pixels = np.concatenate([page.pixels for page in read])
    return replace(read[0], pixels=pixels, alpha=np.concatenate(alphas) if alphas else None)


def _ends_early(tiff: Any) -> bool:
    """Whether the last page that could be read points on to another."""
    tiff.filehandle.seek(tiff.pages.next_page_offset)
    link = tiff.filehandle.read(tiff.tiff.offsetsize)
    return link != bytes(tiff.tiff.offsetsize)


def _read_tiff_page(path: PathLike, page: Any) -> Picture:
    kind = page.photometric.name
    if kind in ("SEPARATED", "YCBCR", "PALETTE") and page.bitspersample <= 8:
        with _open(path) as image:
            image.seek(page.index)
            return _read_page(path, image)
    colours = page.samplesperpixel - len(page.extrasamples)
    plain = kind in ("MINISBLACK", "MINISWHITE", "RGB") and page.dtype.kind != "c"
    extra = [int(sample) for sample in page.extrasamples]
    if not plain or colours not in (1, 3) or len(extra) > 1 or "Z" in page.axes:
        raise FileError(
            path, f"has {page.samplesperpixel} {kind} samples a pixel; save it as grey or RGB"
        )
    samples = page.asarray()
    samples = np.moveaxis(samples, 0, -1) if page.axes.startswith("S") else samples
    if samples.dtype.kind == "u" and page.bitspersample < 8 * samples.itemsize:
        stretch = np.iinfo(samples.dtype).max / (2**page.bitspersample - 1)
        samples = np.rint(samples * stretch).astype(samples.dtype)
    picture = _picture(samples, page.tags.valueof(_ORIENTATION, 1), page.iccprofile)
    if kind == "MINISWHITE":
        pixels = picture.pixels
        picture = replace(picture, pixels=1 - pixels if pixels.dtype.kind == "f" else ~pixels)
    return replace(picture, premultiplied=extra == [1])
