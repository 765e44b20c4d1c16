"""What `inpaint` removes is nowhere in its output, and bytes that we drop are mentioned."""

import base64
import io
import struct
import zlib
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import pillow_heif
import pytest
import soundfile
import tifffile
from astropy.io import fits
from PIL import Image, IptcImagePlugin, PngImagePlugin

PIXELS = np.random.default_rng(0).integers(90, 160, (24, 40, 3), np.uint8)
JPEG, RAW = iio.imwrite("<bytes>", PIXELS, extension=".jpg"), PIXELS.tobytes()
TEXT = base64.b64encode(JPEG)
CAPTION = b"\x1c\x02\x78\0\x07Harbour"


def resource(number, content):
    return (
        b"8BIM" + struct.pack(">HHI", number, 0, len(content)) + content + bytes(len(content) % 2)
    )


RESOURCES = resource(1036, bytes(28) + JPEG) + resource(1028, CAPTION) + resource(4001, RAW)
XMP = b'<x><xmp:Thumbnails><i>%s</i></xmp:Thumbnails><GImage:Data a="%s"/><by>Ana</by></x>' % (
    TEXT,
    TEXT,
)


def jpeg_with(*segments, after=b""):
    parts = (struct.pack(">BBH", 0xFF, marker, len(body) + 2) + body for marker, body in segments)
    Path("in.jpg").write_bytes(JPEG[:20] + b"".join(parts) + JPEG[20:] + after)


def camera_notes():
    exif = Image.Exif()
    exif[271] = "Maker"
    exif.get_ifd(34665).update({37500: b"NOTE" + JPEG, 33434: 0.5})
    return exif.tobytes() + RAW  # A preview that only the camera's own notes point to.


def write_jpeg():
    jpeg_with(
        (0xE1, camera_notes()),
        (0xE1, b"http://ns.adobe.com/xap/1.0/\0" + XMP),
        (0xE1, b"http://ns.adobe.com/xmp/extension/\0" + bytes(40) + TEXT),
        (0xED, b"Photoshop 3.0\0" + RESOURCES[:500]),
        (0xED, b"Photoshop 3.0\0" + RESOURCES[500:]),
        (0xFE, JPEG),
        after=JPEG,
    )


def write_tiff():
    tags = [(37724, 7, 0, RAW), (34377, 1, 0, RESOURCES), (700, 1, 0, XMP), (65000, 7, 0, JPEG)]
    tifffile.imwrite("in.tif", PIXELS, metadata=None, extratags=tags)


def write_png():
    info = PngImagePlugin.PngInfo()
    info.add_text("Raw profile type 8bim", f"\n8bim\n{len(RESOURCES)}\n{RESOURCES.hex()}")
    info.add_text("thumbnail", TEXT.decode(), zip=True)
    info.add_itxt("XML:com.adobe.xmp", XMP.decode())
    info.add(b"prVw", RAW)
    Image.fromarray(PIXELS).save("in.png", pnginfo=info, exif=camera_notes())


@pytest.mark.parametrize("target", ["jpg", "tif", "png", "heic"])
@pytest.mark.parametrize(
    ("source", "write"), [("jpg", write_jpeg), ("tif", write_tiff), ("png", write_png)]
)
def test_no_copy_of_the_picture_survives(source, write, target, command):
    write()
    iio.imwrite("mask.png", np.pad(np.full((3, 3), 255, "u1"), [(10, 11), (10, 27)]))

    assert "old picture could lie" in command(f"inpaint in.{source} mask.png out.{target}")
    content = Path(f"out.{target}").read_bytes()
    scan = JPEG[-200:-100]
    for trace in [scan, scan.hex().encode(), TEXT[-200:-100], zlib.compress(TEXT)[-200:-100]]:
        assert trace not in content
    assert PIXELS[10, 10:13].tobytes() not in content
    assert b"<by>Ana</by>" in content
    if source != "tif" and target != "heic":
        exif = Image.open(f"out.{target}").getexif()
        assert (exif[271], exif.get_ifd(34665)[33434]) == ("Maker", 0.5)
    if source == target == "jpg":
        assert IptcImagePlugin.getiptcinfo(Image.open("out.jpg")) == {(2, 120): b"Harbour"}


def test_any_command_drops_the_thumbnails_and_layers_that_would_be_out_of_date(command):
    write_tiff()

    assert "will not hold Photoshop's layers" in command("tv in.tif out.tif --lam 9")
    with tifffile.TiffFile("out.tif") as tiff:
        tags = {tag.code: tag.astuple()[3] for tag in tiff.pages.first.tags}
    assert 37724 not in tags
    assert tags[34377] == resource(1028, CAPTION) + resource(4001, RAW)
    assert b"Thumbnails" not in tags[700]
    assert tags[65000] == JPEG


def test_the_other_images_of_a_fits_file_are_kept_and_mentioned(command):
    grey = PIXELS[..., 0]
    fits.HDUList([fits.PrimaryHDU(grey), fits.ImageHDU(grey, name="RAW")]).writeto("in.fits")
    iio.imwrite("mask.png", np.eye(24, 40, dtype=bool))

    assert "RAW stay as they are" in command("inpaint in.fits mask.png out.fits")


def test_a_film_and_thermal_data_are_named_when_they_are_left_out(command):
    jpeg_with((0xE1, b"FLIR\0\1\0\0heat"), after=b"\0\0\0\x18ftypmp42")
    pillow_heif.encode("RGB", (40, 24), RAW, heic := io.BytesIO())
    Path("in.heic").write_bytes(heic.getvalue() + struct.pack(">I4s", 12, b"mpvd") + b"film")
    Path("in.png").write_bytes(iio.imwrite("<bytes>", PIXELS, extension=".png") + b"more")

    assert "APP1 (FLIR)" in command("tv in.jpg out.jpg --lam 9")
    for suffix in ("jpg", "heic", "png"):
        assert "the data after the picture" in command(f"tv in.{suffix} out.{suffix} --lam 9")
        assert command(f"tv out.{suffix} again.{suffix} --lam 9") == ""


@pytest.mark.parametrize("suffix", ["flac", "wav"])
def test_id3_tags_are_carried_over(suffix, command):
    with soundfile.SoundFile(f"in.{suffix}", "w", 8000, 1) as file:
        file.title = "Harbour"
        file.write(PIXELS.ravel().astype("i2"))
    before = b"ID3\3\0\0\0\0\1\2" + b"TPE1".ljust(130, b"\0")
    after = b"TAGHarbour".ljust(128, b"\0")
    Path(f"in.{suffix}").write_bytes(before + Path(f"in.{suffix}").read_bytes() + after)

    assert command(f"tv in.{suffix} out.{suffix} --lam 0") == ""
    assert Path(f"out.{suffix}").read_bytes().startswith((before + b"fLaC", before + b"RIFF"))
    assert Path(f"out.{suffix}").read_bytes().endswith(after)
    with soundfile.SoundFile(f"out.{suffix}") as file:
        assert (file.title, file.read(dtype="int16").tolist()) == ("Harbour", list(RAW))
