"""What the formats of sound share: a rate, a depth, and tags that only they can hold."""

import io
from dataclasses import dataclass
from typing import Any, BinaryIO

import numpy as np

from sparsecode.runtime.numerics import Array, cast

Block = tuple[bytes, bytes]  # A WAV chunk or a FLAC block: its type and its content.
_ID3_HEADER, _ID3V1 = 10, 128  # Bytes.


def id3_tags(file: BinaryIO) -> tuple[bytes, bytes]:
    """Those that players put before and after any sound file. It is left after the first."""
    size = file.seek(0, io.SEEK_END)
    file.seek(max(size - _ID3V1, 0))
    after = file.read()
    file.seek(0)
    before = b""
    while (head := file.read(_ID3_HEADER)).startswith(b"ID3") and len(head) == _ID3_HEADER:
        length = sum(byte << 7 * place for place, byte in enumerate(head[:5:-1]))
        has_footer = bool(head[5] & 0x10)
        before += head + file.read(length + _ID3_HEADER * has_footer)
    file.seek(len(before))
    return before, after if after.startswith(b"TAG") else b""


@dataclass(frozen=True)
class Sound:
    rate: int
    bits: int  # Of a sample. Those of 8 bits are unsigned, as in WAV, with silence at 128.
    floats: bool = False
    container: str | None = None  # The suffix of the format that can hold `blocks`.
    blocks: tuple[Block, ...] = ()
    tags: bool = False  # Whether the blocks hold more than the format of the samples.
    byte_order: str = "<"
    conversion: str | None = None  # How reading has changed the samples, if it has.
    wrapping: tuple[bytes, bytes] = (b"", b"")  # What lies before and after the container.

    @property
    def dtype(self) -> np.dtype[Any]:
        size = next(size for size in (1, 2, 4, 8) if 8 * size >= self.bits)
        return np.dtype(f"{'f' if self.floats else 'u' if size == 1 else 'i'}{size}")

    @property
    def silence(self) -> int:
        return 128 if self.bits == 8 else 0

    @property
    def limits(self) -> tuple[float, float]:
        """The least and the greatest sample."""
        half = 2 ** (self.bits - 1)
        return (-1.0, 1.0) if self.floats else (self.silence - half, self.silence + half - 1)

    def samples(self, values: Array) -> Array:
        """(frames, channels) in the file's type. Whole numbers are rounded and clipped."""
        values = cast(values, self.dtype).reshape(len(values), -1)
        return values if self.floats else values.clip(*self.limits)
