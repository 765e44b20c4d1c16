"""FITS, NIfTI and MATLAB files, checked with their own libraries."""

import gzip
import struct
import sys

import h5py
import nibabel
import numpy as np
import pytest
import scipy.io
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal

from sparsecode.io.files import FileError
from sparsecode.io.picture_writing import losses, write_picture
from sparsecode.io.pictures import read_picture
from sparsecode.io.signals import Options, read_signals, write_signals

CUBE = np.random.default_rng(0).integers(0, 100, (6, 8, 10))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def copy(source, target, variable=None):
    picture = read_picture(source, 10**6, variable)
    assert not losses(target, picture)
    write_picture(target, picture)
    return picture


@pytest.mark.parametrize("suffix", [".fits", ".fits.gz"])
@pytest.mark.parametrize("dtype", ["u1", "i1", "i2", "u2", "u4", "i8", "f4", "f8"])
@pytest.mark.parametrize("values", [CUBE, CUBE[0], CUBE[0, 0]], ids=["cube", "image", "spectrum"])
def test_fits_keeps_its_values_and_its_header(values, dtype, suffix):
    header = fits.Header([("CRVAL1", 83.6, "degrees"), ("HISTORY", "flat-fielded")])
    fits.writeto(f"in{suffix}", values.astype(dtype), header)
    picture = copy(f"in{suffix}", f"out{suffix}")

    assert_array_equal(picture.pixels.ravel(), values.ravel().astype(dtype), strict=True)
    assert_array_equal(fits.getdata(f"out{suffix}"), fits.getdata(f"in{suffix}"), strict=True)
    header = fits.getheader(f"out{suffix}")
    assert (header["CRVAL1"], header.comments["CRVAL1"]) == (83.6, "degrees")
    assert header["HISTORY"][0] == "flat-fielded"


def test_scaled_fits_is_read_in_its_units_and_stored_as_before():
    unit = fits.PrimaryHDU(CUBE[0].astype("i2"))
    unit.header.update(BSCALE=0.5, BZERO=10, BLANK=int(CUBE[0, 0, 0]))
    unit.writeto("in.fits")
    picture = copy("in.fits", "out.fits")

    assert_array_equal(picture.pages[0], 0.5 * CUBE[0] + 10)
    assert_array_equal(picture.voids()[0, ..., 0], CUBE[0] == CUBE[0, 0, 0])
    assert_array_equal(fits.getdata("out.fits"), fits.getdata("in.fits"))
    assert fits.getheader("out.fits")["BITPIX"] == 16


@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
def test_the_other_extensions_of_a_fits_file_come_through(kind):
    table = fits.BinTableHDU.from_columns([fits.Column("flux", "E", array=[1, 2])], name="STARS")
    images = [kind(CUBE[0].astype("f4"), name="SCI"), kind(CUBE[1].astype("u2"), name="DQ")]
    fits.HDUList([fits.PrimaryHDU(), *images, table]).writeto("in.fits", checksum=True)

    assert_array_equal(copy("in.fits", "out.fits", "dq").pages[0], CUBE[1])
    picture = copy("in.fits", "out.fits")
    with fits.open("out.fits", checksum=True) as after:
        assert [type(each) for each in after[1:3]] == [kind, kind]
        for name in ("SCI", "DQ", "STARS"):
            assert_array_equal(after[name].data, fits.getdata("in.fits", name))
    assert "the extension DQ; the extension STARS" in losses("out.tif", picture)[0]
    with pytest.raises(FileError, match="holds the images SCI, DQ, not ERR"):
        read_picture("in.fits", 10**6, "ERR")


@pytest.mark.parametrize("suffix", [".nii", ".nii.gz"])
@pytest.mark.parametrize("kind", [nibabel.Nifti1Image, nibabel.Nifti2Image])
@pytest.mark.parametrize("stored", ["i2", "f4"])
def test_nifti_keeps_its_affine_its_scaling_and_its_extensions(stored, kind, suffix):
    affine = np.array([[0, -2, 0, 9], [1.5, 0, 0, -7], [0, 0, 3, 1], [0, 0, 0, 1]])
    image = kind(np.stack([CUBE, -CUBE], -1) / 7, affine, dtype=stored)
    image.header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", b"echo 2"))
    image.to_filename(f"in{suffix}")
    picture = copy(f"in{suffix}", f"out{suffix}")
    before, after = nibabel.load(f"in{suffix}"), nibabel.load(f"out{suffix}")

    assert (picture.ndim, picture.stack) == (3, (("T", 2), ("Z", 10)))
    assert_allclose(picture.pixels.ravel(), before.get_fdata().ravel("F"))
    assert_array_equal(after.get_fdata(), before.get_fdata())
    assert after.header == before.header
    assert after.header.extensions == before.header.extensions
    assert_allclose(after.affine, affine)


@pytest.mark.parametrize("name", ["in.fits", "in.fits.gz", "in.nii", "in.nii.gz"])
def test_a_huge_image_is_refused_from_its_header_and_a_short_one_when_read(name, tmp_path):
    if "fits" in name:
        cards = {"SIMPLE": True, "BITPIX": 8, "NAXIS": 2, "NAXIS1": 2000, "NAXIS2": 2000}
        header = fits.Header(cards).tostring().encode()
    else:
        header = nibabel.Nifti1Image(np.zeros((2000, 2000), "u1"), None).to_bytes()[:352]
    pack = gzip.compress if name.endswith(".gz") else bytes
    (tmp_path / name).write_bytes(pack(header + bytes(4_000_320)))
    with pytest.raises(FileError, match="4,000,000 values"):
        read_picture(name, 10**6)
    (tmp_path / name).write_bytes(pack(header + bytes(9000)))
    with pytest.raises(FileError, match="truncated"):
        read_picture(name, 10**7)


def test_a_missing_library_is_named_with_its_extra(monkeypatch):
    fits.writeto("in.fits", CUBE)
    monkeypatch.setitem(sys.modules, "astropy.io.fits", None)

    with pytest.raises(FileError, match=r"needs astropy; install sparsecode\[fits\]"):
        read_picture("in.fits", 10**6)


def test_matlab_7_3_holds_dense_complex_and_sparse_arrays():
    spikes = scipy.sparse.csc_array(CUBE[0] * (CUBE[0] > 80.0), dtype=float)
    with h5py.File("in.mat", "w", userblock_size=512) as file:
        file["A"] = CUBE[0].T.astype(float)
        file["z"] = np.rec.fromarrays([CUBE[1].T * 1.0, CUBE[2].T * 1.0], names="real,imag")
        file["S/data"], file["S/ir"], file["S/jc"] = spikes.data, spikes.indices, spikes.indptr
        file["S"].attrs["MATLAB_sparse"], file["note"] = 8, np.array([[104], [105]], "u2")
        for name in file:
            file[name].attrs["MATLAB_class"] = np.bytes_("char" if name == "note" else "double")
    with open("in.mat", "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")

    def read(name, path="in.mat", **options):
        return read_signals(path, Options(variable=name, **options))

    assert_array_equal(read("A").values, CUBE[0])
    assert_array_equal(read("z").values, CUBE[1] + 1j * CUBE[2])
    assert_array_equal(read("S").values.toarray(), spikes.toarray())
    write_signals("out.mat", 2 * read("z").values, read("z"))
    assert_array_equal(read(None, "out.mat").values, 2 * read("z").values)
    assert scipy.io.matlab.matfile_version("out.mat") == (2, 0)
    with pytest.raises(FileError, match="note is a char"):
        read("note")
    with pytest.raises(FileError, match="80 values"):
        read("A", limit=79)


def element(kind, content):
    return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)


@pytest.mark.parametrize("compressed", [False, True])
def test_a_string_or_a_table_does_not_hide_the_arrays_of_a_mat_file(compressed):
    scipy.io.savemat("in.mat", {"x": CUBE[0], "rate": 8000.0}, do_compression=compressed)
    scipy.io.savemat("inner.mat", {"i": np.arange(6, dtype="u4")})
    with open("in.mat", "ab") as file, open("inner.mat", "rb") as inner:
        names = b"".join(element(1, name) for name in (b"log", b"MCOS", b"table"))
        file.write(element(14, element(6, struct.pack("<II", 17, 0)) + names + inner.read()[128:]))
    signals = read_signals("in.mat", Options())

    assert_array_equal(signals.values, CUBE[0])
    assert signals.others == ["rate", "log"]
    with pytest.raises(FileError, match="log is a table"):
        read_signals("in.mat", Options(variable="log"))
    with pytest.raises(FileError, match="80 values"):
        read_signals("in.mat", Options(limit=79))


@pytest.mark.parametrize("version", ["5", "7.3"])
def test_a_cell_and_a_field_are_named_as_in_matlab(version):
    if version == "5":
        cells = np.empty((1, 2), object)
        cells[0, 0], cells[0, 1] = CUBE[0], CUBE[1]
        scipy.io.savemat("in.mat", {"c": cells, "s": {"x": CUBE[2]}})
    else:
        with h5py.File("in.mat", "w", userblock_size=512) as file:
            for name, values in zip(["#refs#/a", "#refs#/b", "s/x"], CUBE, strict=False):
                file.create_dataset(name, data=values.T).attrs["MATLAB_class"] = np.bytes_("int64")
            file["c"] = np.array([[file["#refs#/a"].ref], [file["#refs#/b"].ref]], h5py.ref_dtype)
            file["c"].attrs["MATLAB_class"] = np.bytes_("cell")
        with open("in.mat", "r+b") as file:
            file.write(b"MATLAB 7.3 MAT-file")

    assert_array_equal(read_signals("in.mat", Options(variable="c{2}")).values, CUBE[1])
    assert_array_equal(read_signals("in.mat", Options(variable="s.x")).values, CUBE[2])
    for absent in ("c{3}", "c.x", "s.y"):
        with pytest.raises(FileError, match="has no array of numbers at"):
            read_signals("in.mat", Options(variable=absent))
    with pytest.raises(FileError, match="--max-size"):
        read_signals("in.mat", Options(variable="c{2}", limit=50))
