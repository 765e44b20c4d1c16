"""Formats that we know and do not read. Some would otherwise pass for a TIFF, or for a table."""

from typing import NamedTuple

from sparsecode.io.files import FileError, PathLike, signature, suffix_of

_HEAD = 212  # Bytes: MRC has its signature furthest in.


class Foreign(NamedTuple):
    name: str
    suffixes: str
    signatures: tuple[tuple[int, bytes], ...]  # Each with its offset.
    module: str
    loading: str  # An expression for the array, with {} for the path.

    def refusal(self, path: PathLike) -> FileError:
        array = self.loading.format(repr(str(path)))
        line = f"import numpy, {self.module}; numpy.save('image.npy', {array})"
        cause = f"is {self.name}, which sparsecode does not read"
        return FileError(path, f"{cause}; convert it in Python by: {line}")


RAW = Foreign(
    "a camera raw file",
    ".dng .cr2 .cr3 .crw .nef .nrw .arw .sr2 .srf .orf .rw2 .rwl .raf .pef .srw .x3f .3fr .iiq",
    (
        (8, b"CR\2\0"),
        (4, b"ftypcrx "),
        (6, b"HEAPCCDR"),
        (0, b"FUJIFILMCCD-RAW"),
        (0, b"IIRO\x08\0"),
        (0, b"MMOR\0\0"),
        (0, b"IIU\0"),
    ),
    "rawpy",
    "rawpy.imread({}).postprocess(output_bps=16)",
)
_FORMATS = [
    RAW,
    Foreign(
        "DICOM", ".dcm .dicom .ima", ((128, b"DICM"),), "pydicom", "pydicom.dcmread({}).pixel_array"
    ),
    Foreign("Nikon's ND2", ".nd2", ((0, b"\xda\xce\xbe\x0a"),), "nd2", "nd2.imread({})"),
    Foreign(
        "Zeiss's CZI", ".czi", ((0, b"ZISRAWFILE"),), "czifile", "czifile.imread({}).squeeze()"
    ),
    Foreign("MRC", ".mrc .mrcs", ((208, b"MAP "),), "mrcfile", "mrcfile.read({})"),
    Foreign(
        "OpenEXR",
        ".exr",
        ((0, b"\x76\x2f\x31\x01"),),
        "OpenEXR",
        "next(iter(OpenEXR.File({}).channels().values())).pixels",
    ),
]


def refuse_foreign(path: PathLike) -> None:
    """Known by its name, or by its first bytes. Text may hold any letters anywhere."""
    head = signature(path, _HEAD)
    for each in _FORMATS:
        signed = any(head.startswith(mark, at) for at, mark in each.signatures) and 0 in head
        if signed or suffix_of(path) in each.suffixes.split():
            raise each.refusal(path)
