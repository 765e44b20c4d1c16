"""Parallel MRI: each coil sees the image through its own sensitivity map."""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import scipy.fft
from numpy.typing import ArrayLike

from sparsecode.core import checks
from sparsecode.operators.structured import Structured, read_mask
from sparsecode.operators.transforms import Fourier
from sparsecode.runtime.fft import workers_for
from sparsecode.runtime.jit import kernel
from sparsecode.runtime.numerics import Array
from sparsecode.runtime.threads import parallel_map, split

_WORK_PER_PIXEL = 200  # Multiply-adds that take as long as a coil's FFT.


def _in_place(transform: Callable[..., Array], array: Array) -> Array:
    return transform(array, norm="ortho", overwrite_x=True, workers=workers_for(array))


@kernel
def _add_weighted(sensitivity: Array, image: Array, total: Array) -> None:
    for i in range(len(total)):
        total[i] += np.conj(sensitivity[i]) * image[i]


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

    Examples
    --------
    >>> import numpy as np, sparsecode as sc
    >>> sc.operators.Coils(np.ones((2, 4, 4)), np.eye(4, dtype=bool)).shape
    (8, 16)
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

    def _arguments(self) -> dict[str, Any]:
        return {"maps": self._maps, **self._fourier._arguments()}

    def _tasks(self) -> list[range]:
        parts = split(len(self._maps), _WORK_PER_PIXEL * self.shape[1])
        return [range(part.start, part.stop) for part in parts]

    def _matvec(self, x: Array) -> Array:
        image = checks.floats(x).reshape(self._maps.shape[1:])
        dtype, kept = np.result_type(image, np.complex64), self._fourier._kept
        out = np.empty((len(self._maps), len(kept)), dtype)

        def work(coils: range) -> None:
            seen = np.empty(image.shape, dtype)
            for c in coils:
                np.multiply(self._maps[c], image, out=seen, dtype=dtype)
                _in_place(scipy.fft.fftn, seen).take(kept, out=out[c], mode="clip")

        parallel_map(work, self._tasks())
        return self._fourier._turned(out, back=False).ravel()

    def _rmatvec(self, y: Array) -> Array:
        rows = self._fourier._turned(checks.floats(y).reshape(len(self._maps), -1), back=True)
        shape, dtype = self._maps.shape[1:], np.result_type(rows, np.complex64)

        def work(coils: range) -> Array:
            total, kspace = np.zeros(self.shape[1], dtype), np.empty(self.shape[1], dtype)
            for c in coils:
                kspace.fill(0)
                kspace[self._fourier._kept] = rows[c]
                image = _in_place(scipy.fft.ifftn, kspace.reshape(shape))
                _add_weighted(self._maps[c].ravel(), image.ravel(), total)
            return total

        return reduce(np.add, parallel_map(work, self._tasks()))
