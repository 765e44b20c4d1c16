"""Orthonormal wavelets on any shape.

Each level halves each axis, with periodic borders. Of an odd length, the last sample joins the
coarse band as it is, which keeps the transform orthonormal.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import cache, lru_cache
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
_SMALL = 1 << 14  # Values, up to which the interpreter would cost more than the filters.
_NOWHERE = np.zeros(0, np.uintp)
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


@piece
def _level(flat: Array, task: Array, taps: Array, inverse: bool, scratch: Array) -> None:
    """One level along the middle axis of (outer, n, inner), in place, for some strips of lines.

    The samples of even and of odd index become the coarse and the fine band, or the reverse.
    """
    n, inner, lo, hi = task[0], task[1], task[2], task[3]
    half, reach, strips = n // 2, taps.shape[2] // 2, -(-inner // _COLUMNS)
    lines, mixed, spare = scratch[0], scratch[1], scratch[2, 0]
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


@kernel
def _levels(x: Array, tasks: Array, places: Array, taps: Array, inverse: bool) -> None:
    """Each task is (n, inner, first strip, end of strips, first place, end of places).

    It filters the values of x at those `places`; or, with none, x itself.
    """
    longest = 0
    for task in tasks:
        longest = max(longest, (task[0] // 2 + taps.shape[2]) * min(task[1], _COLUMNS))
    scratch = np.zeros((3, 2, longest + lanes(x)), x.dtype)
    corner = np.empty(len(places), x.dtype)
    for task in tasks:
        own = places[task[4] : task[5]]
        for i in range(len(own)):
            corner[i] = x[own[i]]
        _level(corner if len(own) else x, task, taps, inverse, scratch)
        for i in range(len(own)):
            x[own[i]] = corner[i]


@cache
def _polyphase(name: str, inverse: bool, dtype: np.dtype) -> Array:
    """taps[band, parity, reach + k] weighs the sample 2(i + k) + parity in the coefficient i."""
    wavelet = pywt.Wavelet(name)
    pairs, parities = np.divmod(wavelet.dec_len // 2 - np.arange(wavelet.dec_len), 2)
    reach = np.abs(pairs).max()
    taps = np.zeros((2, 2, 2 * reach + 1), dtype)
    taps[:, parities, reach + pairs] = wavelet.dec_lo, wavelet.dec_hi
    return np.ascontiguousarray(taps.swapaxes(0, 1)[..., ::-1]) if inverse else taps


def _corner(shape: tuple[int, ...], ndim: int, level: int) -> Any:
    return ..., *(slice(-(-n // 2**level)) for n in shape[-ndim:])


def _lines(shape: tuple[int, ...], ndim: int, parts: int) -> Iterator[tuple[int, int, int]]:
    """For each axis to filter: its length, the reals after it, and the number of strips."""
    for axis in range(len(shape) - ndim, len(shape)):
        inner = parts * math.prod(shape[axis + 1 :])
        if shape[axis] > 1:
            yield shape[axis], inner, math.prod(shape[:axis]) * -(-inner // _COLUMNS)


@lru_cache(64)
def _tasks(
    shape: tuple[int, ...], ndim: int, parts: int, levels: int, inverse: bool
) -> tuple[Array, Array]:
    """All the levels of a small array, for one call of the kernel."""
    numbers = np.arange(math.prod(shape) * parts, dtype=np.uintp).reshape(*shape, parts)
    tasks, places, first = [], [_NOWHERE], 0
    for level in reversed(range(levels)) if inverse else range(levels):
        corner = numbers[*_corner(shape, ndim, level), :]
        places.append(corner.ravel() if level else _NOWHERE)
        span, first = (first, first + len(places[-1])), first + len(places[-1])
        tasks += [
            (n, inner, 0, end, *span) for n, inner, end in _lines(corner.shape[:-1], ndim, parts)
        ]
    return np.array(tasks, np.intp).reshape(-1, 6), np.concatenate(places)


def _in_place(x: Array, ndim: int, taps: Array, levels: int, inverse: bool) -> None:
    flat, parts = x.reshape(-1).view(taps.dtype), x.itemsize // taps.itemsize
    if x.size <= _SMALL:
        return _levels(flat, *_tasks(x.shape, ndim, parts, levels, inverse), taps, inverse)

    def finest() -> None:
        for n, inner, strips in _lines(x.shape, ndim, parts):
            shares = split(strips, taps.size * flat.size / strips)
            tasks = [np.array([[n, inner, each.start, each.stop, 0, 0]]) for each in shares]
            parallel_map(lambda task: _levels(flat, task, _NOWHERE, taps, inverse), tasks)

    def coarser() -> None:
        corner = x[window := _corner(x.shape, ndim, 1)].copy()
        _in_place(corner, ndim, taps, levels - 1, inverse)
        x[window] = corner

    stages = [finest, coarser][:levels]
    for stage in reversed(stages) if inverse else stages:
        stage()


def transformed(x: Array, ndim: int, name: str, levels: int, inverse: bool) -> Array:
    """The coefficients of the last `ndim` axes, coarse ones first; or the `inverse`."""
    out = np.array(checks.floats(x), order="C")
    _in_place(out, ndim, _polyphase(name, inverse, out.real.dtype), levels, inverse)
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
