"""What a camera or an editor stores beside the pixels, checked with Pillow."""

import io
import struct
import zlib

import numpy as np
import pillow_heif
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, PngImagePlugin

from sparsecode.io.files import FileError
from sparsecode.io.picture_writing import losses, write_picture
from sparsecode.io.pictures import read_picture

RAMP = np.dstack(np.broadcast_arrays(4 * np.arange(32)[:, None], 4 * np.arange(48), 99)).astype(
    "u1"
)
XMP = b'<x:xmpmeta xmlns:x="adobe:ns:meta/"><d tiff:Orientation="6" xmp:Rating="5"/></x:xmpmeta>'
MAKE, ORIENTATION, SETTINGS, POSITION, ISO, LATITUDE = 271, 274, 34665, 34853, 34855, 2


def read(path):
    return read_picture(path, 10**6)


def copy(source, target):
    picture = read(source)
    write_picture(target, picture)
    return " ".join(losses(target, picture))


def camera_notes(orientation=6):
    notes = Image.Exif()
    notes.update({MAKE: "Camera Works", ORIENTATION: orientation})
    notes[SETTINGS], notes[POSITION] = {ISO: 6400}, {LATITUDE: (48.0, 8.0, 30.0)}
    return notes.tobytes()


def photograph(path):
    text = PngImagePlugin.PngInfo()
    text.add_itxt("XML:com.adobe.xmp", XMP.decode())
    notes = Image.Exif()
    notes.load(camera_notes())
    if path.suffix == ".tif":
        notes[700] = XMP
    Image.fromarray(RAMP).save(path, exif=notes, xmp=XMP, pnginfo=text, dpi=(300, 150))
    return path


@pytest.mark.parametrize("target", [".jpg", ".png", ".tif", ".heic"])
@pytest.mark.parametrize("source", [".jpg", ".png", ".tif"])
def test_exif_xmp_and_resolution_follow_the_turned_pixels(source, target, tmp_path):
    lost = copy(photograph(tmp_path / f"in{source}"), out := tmp_path / f"out{target}")
    image = pillow_heif.open_heif(out).to_pillow() if target == ".heic" else Image.open(out)
    notes = image.getexif()

    assert (notes[MAKE], notes.get(ORIENTATION, 1)) == ("Camera Works", 1)
    assert notes.get_ifd(SETTINGS)[ISO] == 6400
    assert notes.get_ifd(POSITION)[LATITUDE] == (48, 8, 30)
    assert b'xmp:Rating="5"' in out.read_bytes()
    assert b'Orientation="6"' not in out.read_bytes()
    assert_allclose(np.array(image, int), np.rot90(RAMP, -1), atol=8)
    if target == ".heic":
        assert lost == "will not hold the resolution"
    else:
        assert not lost
        assert_allclose(np.array(image.info["dpi"], float), (150, 300), atol=0.02)


def test_the_thumbnail_of_the_old_picture_is_erased(tmp_path):
    Image.fromarray(RAMP[:8, :8]).save(thumbnail := io.BytesIO(), "JPEG")
    first = struct.pack("<H2HIII", 1, ORIENTATION, 3, 1, 1, 26)
    second = struct.pack("<H2HII2HIII", 2, 513, 4, 1, 56, 514, 4, 1, thumbnail.tell(), 0)
    block = b"Exif\0\0II*\0\x08\0\0\0" + first + second + thumbnail.getvalue()
    Image.fromarray(RAMP).save(tmp_path / "in.jpg", exif=block)
    copy(tmp_path / "in.jpg", tmp_path / "out.jpg")

    counts = [(tmp_path / name).read_bytes().count(b"JFIF") for name in ("in.jpg", "out.jpg")]
    assert counts == [2, 1]


def test_gamma_chromaticity_and_text_stay_in_a_png_and_are_missed_in_a_jpeg(tmp_path):
    chunks = PngImagePlugin.PngInfo()
    chunks.add(b"gAMA", struct.pack(">I", 100_000))
    chunks.add(b"cHRM", struct.pack(">8I", *range(10_000, 90_000, 10_000)))
    chunks.add_text("Title", "Plate 4")
    Image.fromarray(RAMP).save(source := tmp_path / "in.png", pnginfo=chunks)

    assert not copy(source, tmp_path / "out.png")
    assert Image.open(tmp_path / "out.png").info == Image.open(source).info
    assert "the gamma and the chromaticity; the text" in copy(source, tmp_path / "out.jpg")


def grey_png(path, bits, row, key):
    width = 8 * len(row) // bits
    chunks = [
        b"IHDR" + struct.pack(">IIBBBBB", width, 1, bits, 0, 0, 0, 0),
        b"tRNS" + struct.pack(">H", key),
        b"IDAT" + zlib.compress(b"\0" + row),
        b"IEND",
    ]
    framed = [(len(each) - 4).to_bytes(4) + each + zlib.crc32(each).to_bytes(4) for each in chunks]
    path.write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(framed))


@pytest.mark.parametrize(
    ("bits", "row", "key", "clear"),
    [
        (1, b"\xbf", 0, [1]),
        (2, b"\x1b", 2, [2]),
        (4, b"\x05\xf5", 5, [1, 3]),
        (8, b"\0\5\xff", 5, [1]),
        (16, b"\0\5\5\5\5\0", 0x505, [1]),
    ],
)
def test_a_colour_key_holds_at_every_depth(bits, row, key, clear, tmp_path):
    grey_png(tmp_path / "in.png", bits, row, key)
    copy(tmp_path / "in.png", tmp_path / "out.png")

    assert np.flatnonzero(read(tmp_path / "out.png").alpha == 0).tolist() == clear


def test_a_jpegs_comment_stays(tmp_path):
    Image.fromarray(RAMP).save(source := tmp_path / "in.jpg", comment="roll 12")

    assert not copy(source, tmp_path / "out.jpg")
    assert Image.open(tmp_path / "out.jpg").info["comment"] == b"roll 12"
    assert "the comment" in copy(source, tmp_path / "out.png")


@pytest.mark.parametrize("bits", [8, 10, 12])
def test_heic_keeps_its_depth_and_is_read_upright(bits, tmp_path):
    levels = RAMP if bits == 8 else RAMP.astype("u2") << (bits - 8)
    mode, source = "RGB" if bits == 8 else f"RGB;{bits}", tmp_path / "in.heic"
    notes = camera_notes()
    pillow_heif.encode(mode, (48, 32), levels.tobytes(), source, exif=notes, quality=-1, chroma=444)
    assert not copy(source, tmp_path / "out.heic")
    copy(source, tmp_path / "out.tif")
    before, after = (pillow_heif.open_heif(tmp_path / name) for name in ("in.heic", "out.heic"))

    assert after.info["bit_depth"] == bits
    assert_allclose(np.array(after, int), np.array(before), atol=5)
    assert after.to_pillow().getexif().get_ifd(SETTINGS)[ISO] == 6400
    assert_array_equal(tifffile.imread(tmp_path / "out.tif") >> (8 * (bits > 8)), np.array(before))
    with pytest.raises(FileError, match="4,608 values"):
        read_picture(source, 100)
