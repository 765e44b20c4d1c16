"""Orthonormal wavelets on any shape.

Each level halves each axis, with periodic borders. Of an odd length, the last sample joins the
coarse band as it is, which keeps the transform orthonormal.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import pywt

from sparsecode.core import checks
from sparsecode.operators.structured import Structured
from sparsecode.runtime.jit import kernel, piece
from sparsecode.runtime.numerics import Array
from sparsecode.runtime.simd import lanes, load, splat, store
from sparsecode.runtime.threads import parallel_map, split

_COLUMNS = 64  # Lines that are filtered side by side: enough for vectors, few enough for the cache.
_ORTHONORMAL = 1e-9  # The error of tabulated filters. Meyer's, which is cut short, is far worse.


@piece
def _copy(source: Array, start: int, target: Array, to: int, count: int) -> None:
    for k in range(np.uintp(count)):
        target[np.uintp(to) + k] = source[np.uintp(start) + k]


@piece
def _mix(taps: Array, lines: Array, width: int, size: int, out: Array) -> None:
    """out[band, i] = Σ taps[band, part, k] · lines[part, i + k · width], for i < size."""
    for i in range(0, size, lanes(out)):
        low = high = splat(out, 0)
        for part in range(2):
            for k in range(taps.shape[2]):
                values = load(lines, part * lines.shape[1] + i + k * width)
                low += splat(out, taps[0, part, k]) * values
                high += splat(out, taps[1, part, k]) * values
        store(out, i, low)
        store(out, out.shape[1] + i, high)


@piece
def _move(x: Array, at: int, stride: int, line: Array, count: int, width: int, out: bool) -> None:
    """Copy `count` runs of `width` values, `stride` apart in x, into or `out` of `line`."""
    if width <= 2:  # Along the last axis. A run this short is not worth a loop of its own.
        for j in range(width):
            for k in range(count):
                there, here = np.uintp(at + k * stride + j), np.uintp(k * width + j)
                if out:
                    x[there] = line[here]
                else:
                    line[here] = x[there]
        return
    for k in range(count):
        if out:
            _copy(line, k * width, x, at + k * stride, width)
        else:
            _copy(x, at + k * stride, line, k * width, width)


@kernel
def _level(lo: int, hi: int, x: Array, taps: Array, inverse: bool) -> None:
    """One level along the middle axis of x (outer, n, inner), in place, for some strips of lines.

    The samples of even and of odd index become the coarse and the fine band, or the reverse.
    """
    _, n, inner = x.shape
    half, reach, flat, strips = n // 2, taps.shape[2] // 2, x.ravel(), -(-inner // _COLUMNS)
    lines = np.zeros((2, (half + 2 * reach) * min(inner, _COLUMNS) + lanes(x)), x.dtype)
    mixed, spare = np.empty_like(lines), np.empty(_COLUMNS, x.dtype)
    samples, bands = (inner, 2 * inner, n - 1), ((n - half) * inner, inner, half)
    (apart, stride, odd), (new_apart, new_stride, new_odd) = (
        (bands, samples) if inverse else (samples, bands)
    )
    for strip in range(lo, hi):
        column = strip % strips * _COLUMNS
        start, width = strip // strips * n * inner + column, min(inner - column, _COLUMNS)
        for part in range(2):
            line = lines[part]
            _move(flat, start + part * apart, stride, line[reach * width :], half, width, False)
            for k in range(reach):
                before, after = reach + (k - reach) % half, reach + k % half
                _copy(line, before * width, line, k * width, width)
                _copy(line, after * width, line, (reach + half + k) * width, width)
        _mix(taps, lines, width, half * width, mixed)
        _copy(flat, start + odd * inner, spare, 0, width * (n % 2))
        for part in range(2):
            _move(flat, start + part * new_apart, new_stride, mixed[part], half, width, True)
        _copy(spare, 0, flat, start + new_odd * inner, width * (n % 2))


@cache
def _polyphase(name: str, inverse: bool, dtype: np.dtype) -> Array:
    """taps[band, parity, reach + k] weighs the sample 2(i + k) + parity in the coefficient i."""
    wavelet = pywt.Wavelet(name)
    pairs, parities = np.divmod(wavelet.dec_len // 2 - np.arange(wavelet.dec_len), 2)
    reach = np.abs(pairs).max()
    taps = np.zeros((2, 2, 2 * reach + 1), dtype)
    taps[:, parities, reach + pairs] = wavelet.dec_lo, wavelet.dec_hi
    return np.ascontiguousarray(taps.swapaxes(0, 1)[..., ::-1]) if inverse else taps


def _along(corner: Array, axis: int, taps: Array, inverse: bool) -> None:
    lines = corner.view(taps.dtype).reshape(math.prod(corner.shape[:axis]), corner.shape[axis], -1)
    strips = len(lines) * -(-lines.shape[2] // _COLUMNS)
    tasks = split(strips, taps.size * lines.size / strips)
    parallel_map(lambda part: _level(part.start, part.stop, lines, taps, inverse), tasks)


def transformed(x: Array, ndim: int, name: str, levels: int, inverse: bool) -> Array:
    """The coefficients of the last `ndim` axes, coarse ones first; or the `inverse`."""
    out = np.array(checks.floats(x), order="C")
    taps = _polyphase(name, inverse, out.real.dtype)
    for level in reversed(range(levels)) if inverse else range(levels):
        window: Any = (..., *(slice(-(-n // 2**level)) for n in out.shape[-ndim:]))
        corner = np.ascontiguousarray(out[window])
        for axis in range(out.ndim - ndim, out.ndim):
            if corner.shape[axis] > 1:
                _along(corner, axis, taps, inverse)
        if not np.may_share_memory(corner, out):
            out[window] = corner
    return out


def full_depth(shape: Sequence[int], name: str) -> int:
    """The levels after which the coarse band is about as long as the filter."""
    return max(int(pywt.dwt_max_level(min((n for n in shape if n > 1), default=1), name)), 1)


class Wavelet(Structured):
    """An orthonormal wavelet basis: from coefficients to a signal of this shape.

    Parameters
    ----------
    shape : sequence of int
        Any shape. Where each side is divisible by ``2**level``, the coefficients are those of
        PyWavelets' ``coeffs_to_array``, in the mode "periodization".
    wavelet : str
        The name of an orthogonal wavelet in PyWavelets.
    level : int, optional
        By default as many as the filter's length allows. If all sides are even, it is no more
        than the number of times that they can all be halved.

    Examples
    --------
    >>> import numpy as np, sparsecode as sc
    >>> basis = sc.operators.Wavelet((4,), "haar")
    >>> (basis @ np.array([2.0, 0, 0, 0])).round(9).tolist()
    [1.0, 1.0, 1.0, 1.0]
    """

    def __init__(
        self, shape: Sequence[int], wavelet: str = "db4", level: int | None = None
    ) -> None:
        self._grid = checks.window(shape, "shape")
        if wavelet not in pywt.wavelist(kind="discrete") or not pywt.Wavelet(wavelet).orthogonal:
            raise ValueError(f"wavelet must be orthogonal, such as 'db4', got {wavelet!r}")
        self._name, self._level = wavelet, full_depth(self._grid, wavelet)
        if level is not None:
            self._level = checks.count(level, "level")
            most = max((max(self._grid) - 1).bit_length(), 1)
            if self._level > most:
                raise ValueError(
                    f"level must be at most {most} for shape {self._grid}, got {level}"
                )
        elif halvings := min((n & -n).bit_length() - 1 for n in self._grid):
            self._level = min(self._level, halvings)
        super().__init__(np.float64, (math.prod(self._grid),) * 2)

    def _arguments(self) -> dict[str, Any]:
        return {"shape": self._grid, "wavelet": self._name, "level": self._level}

    @property
    def _orthonormal_rows(self) -> bool:  # type: ignore[override]
        return bool(abs(np.linalg.norm(pywt.Wavelet(self._name).dec_lo) - 1) < _ORTHONORMAL)

    @property
    def spectral_norm(self) -> float | None:  # type: ignore[override]
        return 1.0 if self._orthonormal_rows else None

    def _apply(self, x: Array, inverse: bool) -> Array:
        grid = self._grid
        return transformed(np.reshape(x, grid), len(grid), self._name, self._level, inverse).ravel()

    def _matvec(self, x: Array) -> Array:
        return self._apply(x, inverse=True)

    def _rmatvec(self, y: Array) -> Array:
        return self._apply(y, inverse=False)
