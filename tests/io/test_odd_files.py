"""Files as instruments and other programs write them: each is read as its maker meant it."""

import struct
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import tifffile
from astropy.io import fits
from numpy.testing import assert_array_equal
from PIL import Image, ImageOps, PngImagePlugin

from sparsecode.io.picture_writing import write_picture
from sparsecode.io.pictures import read_picture
from sparsecode.io.signals import Options, read_signals, write_signals

RGB = np.random.default_rng(0).integers(1, 200, (24, 40, 3), np.uint8)
GREY = RGB[..., 0]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def copied(source, target, **options):
    write_picture(target, picture := read_picture(source, 10**7, **options))
    return picture


@pytest.mark.parametrize("base", [0, 2**53, 2**63 - 100, 2**64 - 201])
def test_fits_holds_every_uint64(base):
    fits.writeto("in.fits", values := GREY.astype("u8") + np.uint64(base))

    assert_array_equal(copied("in.fits", "out.fits").pages[0], values, strict=True)
    assert_array_equal(fits.getdata("out.fits"), values)


@pytest.mark.parametrize("axis", [0, 2])
def test_three_planes_of_fits_are_colour_unless_they_are_called_something_else(axis):
    fits.writeto("in.fits", stored := np.moveaxis(RGB, -1, axis))
    fits.writeto("cube.fits", stored, fits.Header({f"CTYPE{3 - axis}": "FREQ"}))
    copied("in.fits", "out.png")
    copied("out.png", "planes.fits")

    assert_array_equal(copied("in.fits", "out.fits").pages[0], RGB)
    assert_array_equal(fits.getdata("out.fits"), stored)
    assert_array_equal(fits.getdata("planes.fits"), np.moveaxis(RGB, -1, 0))
    assert_array_equal(copied("cube.fits", "out.fits").pages, stored)
    assert_array_equal(copied("in.fits", "out.fits", as_stack=True).pages, stored)


@pytest.mark.parametrize("flaw", [b"one\ttwo", b"one\xe9two", b"one\0two", None])
def test_sloppy_fits_is_read_and_written_with_its_extensions(flaw):
    header = fits.Header({"NOTE": "one_two"})
    fits.HDUList([fits.PrimaryHDU(GREY, header), fits.ImageHDU(GREY[::-1], header)]).writeto(
        "in.fits"
    )
    whole = Path("in.fits").read_bytes()
    Path("in.fits").write_bytes(whole.replace(b"one_two", flaw) if flaw else whole.rstrip(b"\0"))
    copied("in.fits", "out.fits")

    with fits.open("out.fits") as units:
        units.verify("exception")
        assert_array_equal([unit.data for unit in units], [GREY, GREY[::-1]])
        assert [unit.header["NOTE"][::4] for unit in units] == ["ot", "ot"]


@pytest.mark.parametrize("place", ["eXIf", "exif", "APP1", "XMP"])
@pytest.mark.parametrize("orientation", [3, 6, 7])
def test_a_png_is_turned_once_wherever_it_keeps_its_orientation(place, orientation):
    exif, info, image = Image.Exif(), PngImagePlugin.PngInfo(), Image.fromarray(RGB)
    exif[274] = image.getexif()[274] = orientation
    expected, raw = np.array(ImageOps.exif_transpose(image)), exif.tobytes()
    if place == "XMP":
        info.add_itxt("XML:com.adobe.xmp", f'<x tiff:Orientation="{orientation}"/>', zip=True)
    elif place != "eXIf":
        info.add_text(
            f"Raw profile type {place}", f"\n{place}\n{len(raw):8d}\n{raw.hex()}\n", zip=True
        )
    Image.fromarray(RGB).save("in.png", pnginfo=info, **{"exif": raw} if place == "eXIf" else {})

    assert_array_equal(copied("in.png", "out.png").pages[0], expected)
    assert_array_equal(ImageOps.exif_transpose(Image.open("out.png")), expected)
    assert_array_equal(copied("out.png", "again.png").pages[0], expected)


@pytest.mark.parametrize("key", ["dpi", "mode", "transparency", "exif", "icc_profile", "Comment"])
def test_no_text_upsets_a_png(key):
    (info := PngImagePlugin.PngInfo()).add_text(key, "300.0 " * 400_000, zip=True)
    Image.fromarray(RGB).save("in.png", pnginfo=info)
    picture = copied("in.png", "out.png")

    assert_array_equal(picture.pages[0], RGB)
    assert picture.alpha is None
    assert info.chunks[0][1] in Path("out.png").read_bytes()


@pytest.mark.parametrize("pixels", [GREY, RGB])
def test_a_tiff_without_its_colour_model_has_zero_for_black(pixels):
    tifffile.imwrite("in.tif", pixels, byteorder="<", metadata=None)
    tags = (struct.pack("<HHI", code, 3, 1) for code in (262, 263))
    Path("in.tif").write_bytes(Path("in.tif").read_bytes().replace(*tags, 1))
    copied("in.tif", "out.png")

    assert_array_equal(Image.open("out.png"), pixels)


def test_every_frame_of_a_scanimage_stack_is_read():
    with tifffile.TiffWriter("in.tif") as tiff:
        for frame in (frames := np.arange(12, dtype="i2")[:, None, None] + GREY):
            tiff.write(frame, description="state.configPath='x'\r", metadata=None)

    assert_array_equal(copied("in.tif", "out.tif").pages, frames)


def test_a_picture_below_its_preview_is_found():
    with tifffile.TiffWriter("in.tif") as tiff:
        tiff.write(RGB[::4, ::4], subfiletype=1, subifds=1, metadata=None)
        tiff.write(RGB, metadata=None)

    assert_array_equal(copied("in.tif", "out.tif").pages, [RGB])


def test_tiles_that_a_sparse_tiff_leaves_out_are_mentioned():
    tiles = iter([GREY[:16, :16], None, None, GREY[:16, :16]])
    tifffile.imwrite("in.tif", tiles, shape=(32, 32), dtype="u1", tile=(16, 16), compression="zlib")

    assert "2 of its tiles are empty" in read_picture("in.tif", 10**6).conversion


@pytest.mark.parametrize(("code", "dtype"), [(6, "f8"), (7, "f4"), (9, "u1")])
@pytest.mark.parametrize("variable", ["x", "run.x", "parts{1}"])
def test_matlab_numbers_have_their_class_however_they_are_stored(code, dtype, variable):
    (cell := np.empty(1, object))[0] = GREY
    scipy.io.savemat("in.mat", {"x": GREY, "run": {"x": GREY, "z": GREY * 1j}, "parts": cell})
    classes = (struct.pack("<IIII", 6, 8, each, 0) for each in (9, code))
    Path("in.mat").write_bytes(Path("in.mat").read_bytes().replace(*classes))

    assert_array_equal(
        read_signals("in.mat", Options(variable=variable)).values, GREY.astype(dtype), strict=True
    )
    assert_array_equal(read_signals("in.mat", Options(variable="run.z")).values, GREY * 1j)


@pytest.mark.parametrize(
    ("name", "in_matlab"), [("_x", "x"), ("1st run", "st_run"), ("größe", "gr__e")]
)
def test_an_array_of_any_name_beside_pickled_settings(name, in_matlab):
    np.savez("in.npz", **{name: GREY, "settings": {"gain": 2}})
    signals = read_signals("in.npz", Options())
    for suffix in ("mat", "npz"):
        write_signals(f"out.{suffix}", signals.values, signals)

    assert signals.others == ["settings"]
    assert_array_equal(np.load("out.npz")[signals.name], GREY)
    assert_array_equal(scipy.io.loadmat("out.mat")[in_matlab], GREY)
