"""Filling missing columns, or rows, with local plane waves, as for seismic traces.

A steep event moves by more than its own width from one trace to the next, so no patch bridges it.
In a small window, though, all its frequencies share one dip. So the dips' powers are estimated from
all frequencies together, by reweighted least squares, and each frequency is interpolated by them.
"""

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view

from sparsecode.runtime.numerics import Array
from sparsecode.runtime.threads import parallel_map

# Events are nearly straight over a window, and mostly stay within it. Windows overlap by half.
_SAMPLES, _TRACES = 128, 20
_DIPS = np.linspace(-6, 6, 121)  # Samples for each trace.
_ROUNDS = 6  # Each sharpens the powers. More gain little.
_UNEXPLAINED = 0.01  # The share of the power that no plane wave need explain.
_AT_ONCE = 32  # Windows.


def _share_in_lines(missing: Array, axis: int) -> float:
    return float(missing.all((axis, 2)).mean())


def lacks_whole_lines(missing: Array) -> bool:
    """Whether most of the missing pixels lie in rows or columns that are missing altogether."""
    in_lines = max(_share_in_lines(missing, axis) for axis in (0, 1))
    return bool(min(missing.shape[:2]) > 1 and in_lines > missing.mean() / 2)


def _interpolated(windows: Array, known: Array) -> Array:
    """Tapered windows (count, samples, traces), from the traces with the indices `known`."""
    spectra = scipy.fft.rfft(windows[..., known], axis=1)
    turns = np.fft.rfftfreq(_SAMPLES)[:, None, None] * np.arange(_TRACES)[:, None] * _DIPS
    waves, lags = np.exp(-2j * np.pi * turns), known[:, None] - known
    powers = np.full((len(windows), len(_DIPS)), 1 / len(_DIPS))
    for _ in range(_ROUNDS):
        correlations = np.moveaxis(waves @ powers.T, -1, 0)[..., np.abs(lags)]
        covariances = np.where(lags < 0, correlations.conj(), correlations)
        solved = np.linalg.solve(
            covariances + _UNEXPLAINED * np.eye(len(known)), spectra[..., None]
        )
        amplitudes = powers * (solved[..., 0].swapaxes(0, 1) @ waves[:, known].conj())
        powers = np.linalg.norm(amplitudes, axis=0) ** 2 + 1e-300
        powers /= powers.sum(1, keepdims=True)
    return scipy.fft.irfft((amplitudes @ waves.swapaxes(1, 2)).swapaxes(0, 1), _SAMPLES, axis=1)


def _bell(length: int) -> Array:
    """Copies of it that overlap by half add up to 1."""
    return np.sin(np.pi * (np.arange(length) + 0.5) / length) ** 2


def wave_filling(smooth: Array, missing: Array, origin: tuple[int, ...]) -> Array:
    """Pixels that are missing from a known trace keep their smooth filling."""
    if _share_in_lines(missing, 1) > _share_in_lines(missing, 0):
        return wave_filling(smooth.swapaxes(0, 1), missing.swapaxes(0, 1), origin[::-1]).swapaxes(
            0, 1
        )
    hops, mean = (_SAMPLES // 2, _TRACES // 2), smooth.mean((0, 1))
    before = [hop + at % hop for hop, at in zip(hops, origin, strict=True)]
    widths = [
        (k, hop + -(k + n) % hop) for k, hop, n in zip(before, hops, smooth.shape, strict=False)
    ]
    values = np.pad(smooth - mean, [*widths, (0, 0)])
    absent = np.pad(missing.all((0, 2)), widths[1], constant_values=True)

    def strip(left: int) -> Array:
        traces, known = (
            values[:, left : left + _TRACES],
            np.flatnonzero(~absent[left : left + _TRACES]),
        )
        if not 0 < len(known) < _TRACES:
            return traces
        windows = sliding_window_view(traces, _SAMPLES, 0)[:: hops[0]].transpose(0, 2, 3, 1)
        tapered = windows.reshape(-1, _SAMPLES, _TRACES) * _bell(_SAMPLES)[:, None]
        parts = np.array_split(tapered, -(-len(tapered) // _AT_ONCE))
        found, out = (
            np.concatenate([_interpolated(part, known) for part in parts]),
            np.zeros_like(traces),
        )
        for number, window in enumerate(found.reshape(windows.shape)):
            out[number * hops[0] :][:_SAMPLES] += window.transpose(1, 2, 0)
        return out

    lefts, total = range(0, values.shape[1] - hops[1], hops[1]), np.zeros_like(values)
    for left, traces in zip(lefts, parallel_map(strip, lefts), strict=True):
        total[:, left : left + _TRACES] += _bell(_TRACES)[:, None] * traces
    inside = tuple(slice(k, k + n) for k, n in zip(before, smooth.shape, strict=False))
    return np.where(missing.all((0, 2), keepdims=True), total[inside] + mean, smooth)
