"""Parallel MRI: each coil sees the image through its own sensitivity map."""

from functools import reduce

import numpy as np
from numpy.typing import ArrayLike

from sparsecode.core import checks
from sparsecode.core.arrays import Array
from sparsecode.core.threads import parallel_map, split
from sparsecode.operators.structured import Structured, read_mask
from sparsecode.operators.transforms import Fourier

_WORK_PER_PIXEL = 200  # Multiply-adds that take as long as a coil's FFT.


class Coils(Structured):
    """From an image to ``kspace[:, mask].ravel()``, where ``kspace[c]`` transforms ``maps[c] * x``.

    Parameters
    ----------
    maps : array_like, shape (C, *shape)
        The coils' sensitivities.
    mask : array_like of bool, shape `shape`
        True where k-space was measured.
    centred : bool
        As for `Fourier`, whose unitary transform this uses.
    """

    def __init__(self, maps: ArrayLike, mask: ArrayLike, centred: bool = False) -> None:
        values, kept = checks.array(maps, "maps", complex_ok=True), read_mask(mask)
        if values.shape[1:] != kept.shape:
            wanted = f"(coils, {', '.join(map(str, kept.shape))}), to match mask"
            raise ValueError(f"maps must have shape {wanted}, got {values.shape}")
        self._maps = np.array(values, np.result_type(values, np.complex64), order="C")
        self._fourier = Fourier(kept, centred)
        power = sum(np.abs(each.astype(complex)) ** 2 for each in self._maps)
        self.spectral_norm = float(np.max(power)) ** 0.5
        if not self.spectral_norm:
            raise ValueError("maps must not be zero everywhere")
        super().__init__(self._maps.dtype, (len(values) * self._fourier.shape[0], kept.size))

    def _tasks(self) -> list[range]:
        parts = split(len(self._maps), _WORK_PER_PIXEL * self.shape[1])
        return [range(part.start, part.stop) for part in parts]

    def _matvec(self, x: Array) -> Array:
        image = checks.floats(x).reshape(self._maps.shape[1:])
        dtype = np.result_type(image, np.complex64)
        out = np.empty((len(self._maps), self._fourier.shape[0]), dtype)

        def work(coils: range) -> None:
            for c in coils:
                out[c] = self._fourier._matvec(np.multiply(self._maps[c], image, dtype=dtype))

        parallel_map(work, self._tasks())
        return out.ravel()

    def _rmatvec(self, y: Array) -> Array:
        rows = checks.floats(y).reshape(len(self._maps), -1)

        def back(c: int) -> Array:
            image = self._fourier._rmatvec(rows[c])
            return np.multiply(image, self._maps[c].ravel().conj(), out=image)

        def add(total: Array, image: Array) -> Array:
            return np.add(total, image, out=total)

        return reduce(add, parallel_map(lambda coils: reduce(add, map(back, coils)), self._tasks()))
