"""Removing noise of a known spectrum from a signal, at every frequency.

Patches are too short for the slow part of pink noise or rumble, and short-time spectra smear a
click or a step. So the noise is whitened, both kinds of filter run, and each octave takes the
mixture that Stein's unbiased risk estimate prefers (Blu and Luisier, 2007).
"""

from functools import partial
from itertools import pairwise

import numpy as np
import scipy.fft
import scipy.linalg
import scipy.ndimage
from numpy.lib.stride_tricks import sliding_window_view

from sparsecode.runtime.numerics import Array, Transform
from sparsecode.runtime.threads import parallel_map

_FRAMES = 64, 256, 1024, 4096  # From a click to the pitch of a low voice at 48 kHz.
_OVERLAP = 4
_BLUR = 1.2, 0.6  # In frames and in frequencies. Without it, single values would chirp.
_THRESHOLD, _SHARPNESS = 2.0, 1.5  # A blurred power below the first is taken for noise.
_NUDGE = 0.3  # Deviations: the size of the probe that shows how far a filter follows the noise.
# So many cosines are too few to choose a mixture on, and are shrunk one by one; but none above this
# share of them, where patches do better.
_SLOWEST, _SLOW_SHARE = 48, 0.01
_RIDGE = 1e-6  # For filters that agree.

_cosines, _samples = partial(scipy.fft.dct, norm="ortho"), partial(scipy.fft.idct, norm="ortho")


def _gains(power: Array) -> Array:
    return 1 - (_THRESHOLD / power.clip(_THRESHOLD)) ** _SHARPNESS


def _shrunk_in_frames(length: int, line: Array) -> Array:
    """For white noise of variance 1."""
    hop, taper = length // _OVERLAP, np.sin(np.pi * (np.arange(length) + 0.5) / length)
    padded = np.pad(line, (length, length + -len(line) % hop), "symmetric")
    spectra = scipy.fft.rfft(sliding_window_view(padded, length)[::hop] * taper)
    spectra *= _gains(scipy.ndimage.gaussian_filter(np.abs(spectra) ** 2 / (length / 2), _BLUR))
    pieces = (scipy.fft.irfft(spectra) * (2 / _OVERLAP * taper)).reshape(-1, _OVERLAP, hop)
    total = sum(pieces[_OVERLAP - k : len(pieces) - k, k] for k in range(_OVERLAP))
    return np.ravel(total)[: len(line)]


def _mixed(estimates: Array, noisy: Array, following: Array) -> Array:
    """The mixture with the least risk. `following` is each estimate's covariance with the noise."""
    from scipy.optimize import nnls  # Slow to load, and denoising an image does without it.

    gram = estimates @ estimates.T
    if not gram.any():
        return np.zeros_like(noisy)
    root = scipy.linalg.cholesky(gram + _RIDGE * gram.trace() * np.eye(len(gram)))
    target = scipy.linalg.solve_triangular(root, estimates @ noisy - following, trans="T")
    weights = nnls(root, target)[0]
    return weights @ estimates / max(weights.sum(), 1)


def without_coloured_noise(line: Array, power: Array, for_white: Transform) -> Array:
    """`power` is the variance of the noise in each of the line's cosines."""
    amplitudes, noisy = np.sqrt(power), _cosines(line)
    white = noisy / amplitudes
    slow = white[: min(_SLOWEST, int(_SLOW_SHARE * len(line)) + 2)].copy()
    probe = _NUDGE * np.random.default_rng(0).choice([-1, 1], len(line))
    white[0] = 0  # An offset can be of any size.
    lines, framed = _samples([white, white + probe]), [n for n in _FRAMES if n <= len(line)]
    found = [[for_white(each) for each in lines]]
    found += parallel_map(lambda n: [_shrunk_in_frames(n, each) for each in lines], framed)
    estimates, nudged = amplitudes * _cosines(found).swapaxes(0, 1)
    following = (nudged - estimates) * (amplitudes * probe / _NUDGE**2)

    clean, octaves = np.empty(len(line)), max(int(np.log2(len(line) / len(slow))), 1)
    for low, high in pairwise(np.geomspace(len(slow), len(line), octaves + 1).round().astype(int)):
        part = np.s_[..., low:high]
        clean[part] = _mixed(estimates[part], noisy[part], following[part].sum(1))
    around = np.append(slow[0] ** 2 / 2, scipy.ndimage.gaussian_filter1d(slow[1:] ** 2, _BLUR[0]))
    clean[: len(slow)] = noisy[: len(slow)] * _gains(around)
    return _samples(clean)
