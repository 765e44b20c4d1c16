"""What cannot be read or written is refused by name, and before the work."""

import io
import struct
import zlib
from pathlib import Path

import imageio.v3 as iio
import nibabel
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from scipy.io import wavfile

import sparsecode as sc

GREY = np.random.default_rng(0).integers(1, 200, (48, 48), np.uint8)


def tiff_with_sensor_below(path):
    with tifffile.TiffWriter(path) as file:
        file.write(GREY[:8, :8], subfiletype=1, subifds=1, metadata=None)
        file.write(GREY, photometric="cfa", metadata=None)


@pytest.mark.parametrize(
    ("name", "content", "library"),
    [
        ("IM0001", b"II*\0".ljust(128, b"\0") + b"DICM", "pydicom"),
        ("scan.dcm", b"\x08\0\5\0", "pydicom"),
        ("shot.CR2", b"II*\0\x10\0\0\0CR\2\0", "rawpy"),
        ("shot.nef", None, "rawpy"),
        ("renamed.tif", None, "rawpy"),
        ("cells.nd2", b"\xda\xce\xbe\x0a\0", "nd2"),
        ("cells.bin", b"ZISRAWFILE\0", "czifile"),
        ("tilts.rec", bytes(208) + b"MAP ", "mrcfile"),
        ("render.exr", b"v/1\1\2\0", "OpenEXR"),
    ],
)
def test_a_format_that_we_do_not_read_is_named_with_a_line_that_does(
    name, content, library, command
):
    Path(name).write_bytes(content) if content else tiff_with_sensor_below(name)
    line = command(f"denoise {name} out.tif", 1).partition("in Python by: ")[2]

    assert f"import numpy, {library};" in line
    assert repr(name) in line
    compile(line, "the advice", "exec")
    if name != "renamed.tif":
        assert library in command("denoise . out", 1)


@pytest.mark.parametrize(
    ("source", "target", "message"),
    [
        ("nine.wav", "out.flac", "FLAC cannot hold 9 channels"),
        ("fast.wav", "out.flac", "at 2000000 Hz"),
        ("wide.tif", "out.jpg", "sides up to 65,500"),
        ("wide.tif", "out.heic", "sides up to 16,384"),
        ("bands.tif", "out.fits", "cannot hold 5 bands"),
    ],
)
def test_a_formats_limit_is_met_before_the_work(source, target, message, command, monkeypatch):
    wavfile.write("nine.wav", 8000, GREY[:, :9].astype("i2"))
    wavfile.write("fast.wav", 2_000_000, GREY[0].astype("i2"))
    tifffile.imwrite("wide.tif", np.zeros((2, 70_000), "u1"))
    tifffile.imwrite(
        "bands.tif", np.dstack([GREY] * 5), photometric="minisblack", planarconfig="contig"
    )
    for name in ("TV1D", "TV2D"):
        monkeypatch.setattr(sc, name, lambda *_, **__: pytest.fail("the work began"))

    assert message in command(f"tv {source} {target} --lam 1", 1)


def test_a_side_too_long_for_nifti_1_is_written_as_nifti_2(command):
    iio.imwrite("in.png", wide := np.resize(GREY, (2, 33_000)))
    command("tv in.png out.nii --lam 0")

    assert (wide == nibabel.load("out.nii").get_fdata().T).all()


def claims(side):
    """Small files whose headers claim an image of this side."""
    png, jpeg, bmp = (
        iio.imwrite("<bytes>", GREY, extension=end) for end in (".png", ".jpg", ".bmp")
    )
    header = b"IHDR" + struct.pack(">II", side, side) + png[24:29]
    frame = jpeg.index(b"\xff\xc0") + 5
    cards = {"SIMPLE": True, "BITPIX": 16, "NAXIS": 2, "NAXIS1": side, "NAXIS2": side}
    scan = nibabel.Nifti1Image(GREY, None).to_bytes()
    np.lib.format.write_array_header_1_0(
        npy := io.BytesIO(), {"descr": "|u1", "fortran_order": False, "shape": (side, side)}
    )
    found = {
        "a.png": png[:12] + header + struct.pack(">I", zlib.crc32(header)) + png[33:],
        "a.jpg": jpeg[:frame] + struct.pack(">HH", side, side) + jpeg[frame + 4 :],
        "a.bmp": bmp[:18] + struct.pack("<II", side, side) + bmp[26:],
        "a.fits": fits.Header(cards).tostring().encode() + bytes(2880),
        "a.nii": scan[:42] + struct.pack("<HH", side, side) + scan[46:],
        "a.npy": npy.getvalue() + bytes(99),
    }
    for name, layout in {
        "tiles": {"tile": (16, 16)},
        "strips": {"rowsperstrip": 8},
        "one": {},
    }.items():
        for compression in (None, "zlib"):
            tifffile.imwrite(
                file := io.BytesIO(), GREY, metadata=None, compression=compression, **layout
            )
            file.seek(0)
            with tifffile.TiffFile(file) as tiff:
                for tag in ("ImageWidth", "ImageLength"):
                    tiff.pages.first.tags[tag].overwrite(side)
            found[f"{name}-{compression}.tif"] = file.getvalue()
    return found


@pytest.mark.parametrize("side", [2000, 20_000])
def test_a_header_that_claims_too_much_is_refused_and_nothing_is_made_up(side, command):
    for name, content in claims(side).items():
        Path(name).write_bytes(content)
        said = command(f"tv {name} out{Path(name).suffix.replace('bmp', 'png')} --lam 0", 1)

        assert said.startswith(f"sparsecode: error: {name}: ")
        assert "truncated" in said or "not a readable" in said


def test_an_image_beyond_the_free_memory_is_refused_from_its_header(command, monkeypatch):
    iio.imwrite("in.png", np.zeros((2000, 2000), "u1"))
    monkeypatch.setattr("sparsecode.runtime.memory.free", lambda: 10**7)

    assert "4,000,000 values, and only 0.01 GB is free" in command("tv in.png out.png --lam 1", 1)
