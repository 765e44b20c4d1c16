"""Holes in the data: a marker that the user names, and the masks of a map."""

import imageio.v3 as iio
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal

_rng = np.random.default_rng(0)
HOLES = np.pad(np.ones((4, 9), bool), [(8, 12), (10, 13)])
DEPTH = _rng.normal(200, 4, HOLES.shape).round()
PLACE = [(33550, 12, 3, (1.0, 1.0, 0.0), True), (33922, 12, 6, (0, 0, 0, 5e5, 5e6, 0), True)]
FORMATS = {
    ".png": (iio.imwrite, iio.imread, "u2", 0),
    ".tif": (iio.imwrite, iio.imread, "i2", -9999),
    ".fits": (fits.writeto, fits.getdata, "f4", -1),
    ".npy": (np.save, np.load, "u1", 255),
    ".txt": (np.savetxt, np.loadtxt, "f8", -999.5),
}


@pytest.mark.parametrize("suffix", FORMATS)
@pytest.mark.parametrize("job", ["tv --lam 9", "denoise --sigma 4", "deblur --gaussian 0.5"])
def test_a_named_marker_stays_and_does_not_bleed(suffix, job, command):
    write, read, dtype, marker = FORMATS[suffix]
    write(f"in{suffix}", np.where(HOLES, marker, DEPTH).astype(dtype))
    command(f"{job} in{suffix} out{suffix} --nodata {marker}")
    command(f"inpaint in{suffix} - filled{suffix} --nodata {marker}")

    assert read(f"out{suffix}").dtype.str[1:] == dtype
    assert_array_equal(read(f"out{suffix}") == marker, HOLES)
    assert_allclose(read(f"out{suffix}")[~HOLES], 200, atol=25)
    assert_allclose(read(f"filled{suffix}"), 200, atol=25)


def test_in_colour_only_a_whole_pixel_is_a_hole_and_no_result_becomes_one(command):
    red = np.where(HOLES[..., None], 0, np.array([200, 0, 0])).astype("u1")
    iio.imwrite("red.png", red)
    iio.imwrite("steps.png", np.array([[9, 11] * 8] * 4, "u1"))
    command("tv red.png out.png --lam 9 --nodata 0")
    command("tv steps.png flat.png --lam 99 --nodata 10")

    assert_array_equal(iio.imread("out.png"), red)
    assert_array_equal(iio.imread("flat.png"), 11)
    assert "blurs the holes" in command("tv red.png out.jpg --lam 9 --nodata 0")


@pytest.mark.parametrize("kind", ["a page", "a file", "alpha"])
def test_the_mask_of_a_map_is_kept_and_inpaint_closes_it(kind, command):
    pixels = np.where(HOLES, 0, DEPTH).astype("u1")
    with tifffile.TiffWriter("in.tif") as file:
        if kind == "alpha":
            pixels = np.dstack([pixels, 255 * ~HOLES]).astype("u1")
        extra = {"extrasamples": ["unassalpha"]} if kind == "alpha" else {}
        file.write(pixels, photometric="minisblack", extratags=PLACE, metadata=None, **extra)
        if kind == "a page":
            file.write(~HOLES, photometric="mask", subfiletype=4, metadata=None)
    if kind == "a file":
        tifffile.imwrite("in.tif.msk", 255 * (~HOLES).astype("u1"))

    assert command("tv in.tif out.tif --lam 9") == command("inpaint in.tif - filled.tif") == ""
    with tifffile.TiffFile("out.tif") as out, tifffile.TiffFile("filled.tif") as filled:
        assert_array_equal(np.atleast_3d(out.pages[-1].asarray())[..., -1] == 0, HOLES)
        assert_allclose(np.atleast_3d(out.pages[0].asarray())[~HOLES, 0], 200, atol=8)
        assert len(filled.pages) == 1
        assert filled.asarray().min() > 180


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-3.40282e+38", np.finfo("f4").min),
        ("3.4028235e38", np.finfo("f4").max),
        ("-1.79769e+308", np.finfo("f8").min),
        ("-1.#INF", np.float32(-np.inf)),
        ("1.#QNAN", np.float32(np.nan)),
        ("-999.9", np.float32(-999.9)),
    ],
)
def test_nodata_as_programs_print_it(text, value, command):
    heights = np.where(HOLES, value, DEPTH.astype(value.dtype))
    tifffile.imwrite("in.tif", heights, extratags=[(42113, 2, 0, text, True)])
    command("tv in.tif out.tif --lam 9")
    command("inpaint out.tif - filled.tif")

    assert_array_equal(tifffile.imread("out.tif")[HOLES], value)
    assert_allclose(tifffile.imread("filled.tif"), 200, atol=8)
