"""Sampling operators: an orthonormal transform, of which a mask keeps some entries."""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np
import scipy.fft
import scipy.linalg
from numpy.typing import ArrayLike

from sparsecode.core import checks
from sparsecode.core.linalg import product
from sparsecode.operators.structured import Structured, in_precision_of, read_mask
from sparsecode.operators.wavelets import Wavelet as Wavelet  # Released pickles look for it here.
from sparsecode.runtime.fft import workers_for
from sparsecode.runtime.numerics import Array

_HADAMARD_ORDER = 16  # The transform is a few products with matrices this small, which BLAS likes.


class Restriction(Structured):
    """Keep the entries of an array where `mask`, of the same shape, is True.

    Parameters
    ----------
    mask : array_like of bool
        True where a value is measured. It has the signal's shape.

    Examples
    --------
    >>> import numpy as np, sparsecode as sc
    >>> (sc.operators.Restriction([True, False, True]) @ np.arange(3.0)).tolist()
    [0.0, 2.0]
    """

    _kind: type = np.float64
    spectral_norm, _orthonormal_rows = 1.0, True

    def __init__(self, mask: ArrayLike) -> None:
        values = read_mask(mask)
        self._grid, self._kept = values.shape, np.flatnonzero(values)
        super().__init__(self._kind, (len(self._kept), values.size))

    def _arguments(self) -> dict[str, Any]:
        mask = np.zeros(self._grid, bool)
        mask.flat[self._kept] = True
        return {"mask": mask}

    def _transform(self, x: Array) -> Array:
        return x

    def _invert(self, full: Array) -> Array:
        """It may overwrite its argument."""
        return full

    def _matvec(self, x: Array) -> Array:
        return self._transform(np.asarray(x).reshape(self._grid)).take(self._kept)

    def _rmatvec(self, y: Array) -> Array:
        full = np.zeros(self.shape[1], checks.float_type(y.dtype))
        full[self._kept] = y.ravel()
        return self._invert(full.reshape(self._grid)).ravel()


class Fourier(Restriction):
    """The unitary discrete Fourier transform, at the frequencies where `mask` is True.

    Parameters
    ----------
    mask : array_like of bool
        It has the signal's shape.
    centred : bool
        False puts frequency zero at index 0, as `numpy.fft` does. True puts it, and the signal's
        origin, in the middle, as MRI does: the transform is ``fftshift(fftn(ifftshift(x)))``.

    Examples
    --------
    >>> import numpy as np, sparsecode as sc
    >>> (sc.operators.Fourier([True, False, False, False]) @ np.ones(4)).real.tolist()
    [2.0]
    """

    _kind = np.complex128
    _phases: Array | None = None  # What shifting the origin does to each kept frequency.

    def __init__(self, mask: ArrayLike, centred: bool = False) -> None:
        super().__init__(mask)
        if checks.flag(centred, "centred"):
            sides = np.array(self._grid)[:, None]
            frequencies = (np.unravel_index(self._kept, self._grid) - sides // 2) % sides
            self._kept = np.ravel_multi_index(tuple(frequencies), self._grid)
            turns = (frequencies * (sides // 2) % sides / sides).sum(0)
            self._phases = np.exp(2j * np.pi * turns)

    def _arguments(self) -> dict[str, Any]:
        mask, centred = super()._arguments()["mask"], self._phases is not None
        return {"mask": np.fft.fftshift(mask) if centred else mask, "centred": centred}

    def _transform(self, x: Array) -> Array:
        return scipy.fft.fftn(x, norm="ortho", workers=workers_for(x))

    def _invert(self, full: Array) -> Array:
        return scipy.fft.ifftn(full, norm="ortho", overwrite_x=True, workers=workers_for(full))

    def _turned(self, y: Array, back: bool) -> Array:
        if self._phases is None:
            return y
        phases = in_precision_of(self._phases, y)
        return y * (phases.conj() if back else phases)

    def _matvec(self, x: Array) -> Array:
        return self._turned(super()._matvec(x), back=False)

    def _rmatvec(self, y: Array) -> Array:
        return super()._rmatvec(self._turned(checks.floats(y).ravel(), back=True))

    def _power(self) -> Array:
        power = np.zeros(self._grid)
        power.flat[self._kept] = 1
        return power


class DCT(Restriction):
    """The orthonormal DCT-II, at the frequencies where `mask` is True.

    With a mask that is True everywhere, ``DCT(mask).H`` is the cosine basis.

    Parameters
    ----------
    mask : array_like of bool
        True where a value is measured. It has the signal's shape.

    Examples
    --------
    >>> import numpy as np, sparsecode as sc
    >>> (sc.operators.DCT([True, False, False, False]) @ np.ones(4)).round(9).tolist()
    [2.0]
    """

    def _transform(self, x: Array) -> Array:
        return scipy.fft.dctn(x, norm="ortho", workers=workers_for(x))

    def _invert(self, full: Array) -> Array:
        return scipy.fft.idctn(full, norm="ortho", overwrite_x=True, workers=workers_for(full))


@cache
def _hadamard(order: int, dtype: np.dtype[Any]) -> Array:
    return (scipy.linalg.hadamard(order) / order**0.5).astype(dtype)


class Hadamard(Restriction):
    """The orthonormal Walsh–Hadamard transform, at the entries where `mask` is True.

    These are the ±1 patterns of a single-pixel camera, in the order of `scipy.linalg.hadamard`
    along each axis. Each side of `mask` must be a power of 2.

    Parameters
    ----------
    mask : array_like of bool
        True where a value is measured. It has the signal's shape.

    Examples
    --------
    >>> import numpy as np, sparsecode as sc
    >>> (sc.operators.Hadamard([True, True, False, False]) @ np.ones(4)).round(9).tolist()
    [2.0, 0.0]
    """

    def __init__(self, mask: ArrayLike) -> None:
        super().__init__(mask)
        if self.shape[1] & (self.shape[1] - 1):
            raise ValueError(f"each side of mask must be a power of 2, got shape {self._grid}")

    def _transform(self, x: Array) -> Array:
        """The matrix is a Kronecker product. Each factor takes the first axis, and puts it last."""
        x, left = checks.floats(x), x.size
        while left > 1:
            order = min(left, _HADAMARD_ORDER)
            x, left = product(x.reshape(order, -1).T, _hadamard(order, x.dtype)), left // order
        return x.reshape(self._grid)

    def _invert(self, full: Array) -> Array:
        return self._transform(full)
