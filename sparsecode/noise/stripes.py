"""An offset for each column or row of a detector, and lines that are plainly broken.

Every function takes planes (count, H, W), and treats their columns. NaN is missing.
"""

from functools import reduce

import numpy as np
import scipy.fft
import scipy.ndimage

from sparsecode.runtime.numerics import MAD, Array

# The level in the columns and in the rows; None if they are sound.
Stripes = tuple[float | None, ...]

SHORTEST = 32  # Pixels along and across the stripes. Fewer cannot tell them from a scene.
_ROWS = 512  # Enough to show whether there are stripes.
_AGREEMENT = 6.5  # Times 1/√columns: the correlation of the halves that chance does not reach.
# Stripes are as strong in the second difference as in the fourth. What optics have blurred, such as
# a spectral line, is many times stronger in the second.
_BLURRED = 2.0
_STEEP = 2.0  # Deviations of a stripe for each column. Beside a steeper slope, a scene may ripple.
_EDGE = 3.5  # Deviations of a stripe. A larger step from column to column is the scene's.
_ALLOWANCE = 1.3  # By chance, stripes have up to this many times their mean power in a band.
_OCTAVE = 0.5  # The relative width over which the spectrum of the columns is averaged.
# A broken line stands out by this many times the steps beside it, which Gaussian noise does in one
# row of 50, and it does so in half of its rows.
_STANDS_OUT, _MOSTLY = 4.0, 0.5
_FAR = 5  # Ranges between the quartiles. Stars and fill values beyond them get no stronger stripes.
_STRETCH = 65  # Rows over which a line can be broken in part.


def _medians(values: Array) -> Array:
    """Down the columns, of what is known. It is several times faster than `np.nanmedian`."""
    ranked = np.sort(np.ascontiguousarray(values.swapaxes(1, 2)))
    n = ranked.shape[2]
    if not np.isnan(ranked[..., -1]).any():
        return (ranked[..., (n - 1) // 2] + ranked[..., n // 2]) / 2
    known = np.count_nonzero(~np.isnan(ranked), axis=2, keepdims=True)
    middle = np.concatenate([(known - 1) // 2, known // 2], axis=2)
    return np.take_along_axis(ranked, middle, axis=2).mean(2)


def _flat(planes: Array) -> Array:
    """Padding and saturation, which hold no stripes: values that equal their neighbours."""
    flat = np.zeros(planes.shape, bool)
    flat[..., :-1] = planes[..., 1:] == planes[..., :-1]
    if flat.any():
        flat[..., 1:] &= planes[..., 1:] == planes[..., :-1]
        flat[:, 1:] &= planes[:, 1:] == planes[:, :-1]
    return flat


def _steps(planes: Array) -> Array:
    """From each column to the next."""
    steps = np.diff(planes)
    steps[_flat(planes)[..., :-1]] = np.nan
    return steps


def _shared(halves: Array, order: int) -> tuple[float, float]:
    """The stripes' variance, by a difference of this order; and how well the halves agree."""
    upper, lower = np.diff(halves, order - 1).reshape(2, -1)
    known = ~np.isnan(upper + lower)
    if known.sum() < SHORTEST / 2:
        return 0.0, 0.0
    both, apart = (np.median(np.abs(each[known])) / MAD for each in (upper + lower, upper - lower))
    if not both > apart:
        return 0.0, 0.0
    gain = np.sum(np.poly(np.ones(order)) ** 2)
    agreement = (both**2 - apart**2) / (both**2 + apart**2)
    return float((both**2 - apart**2) / 4 / gain), float(agreement * known.sum() ** 0.5)


def stripe_level(planes: Array) -> float:
    """The deviation of the offsets on which the upper and the lower half agree; or 0."""
    steps = _steps(planes[:, :: planes.shape[1] // _ROWS + 1])
    halves = np.array([_medians(half) for half in np.array_split(steps, 2, axis=1)])
    if _shared(halves, 4)[1] < _AGREEMENT:
        return 0.0
    mean = np.nan_to_num(halves.mean(0))
    ripple = np.median(np.abs(np.diff(mean, 3))) / MAD / 70**0.5
    slopes = np.abs(scipy.ndimage.gaussian_filter1d(mean, 1.0))
    halves[:, scipy.ndimage.maximum_filter1d(slopes, 3) > _STEEP * ripple] = np.nan
    (coarse, _), (fine, agreement) = _shared(halves, 2), _shared(halves, 4)
    return fine**0.5 if agreement > _AGREEMENT and coarse < _BLURRED * fine else 0.0


def _offsets(planes: Array, level: float) -> Array:
    """Wiener's estimate (count, W): at each frequency, the stripes' share of the columns' power."""
    steps = np.nan_to_num(_medians(_steps(planes)))
    longest = _EDGE * max(2**0.5 * level, np.median(np.abs(steps)) / MAD)
    steps = steps.clip(-longest, longest)
    waves = scipy.fft.dct(np.pad(steps.cumsum(1), [(0, 0), (1, 0)]), norm="ortho")
    index = np.arange(waves.shape[1])
    reach = (_OCTAVE * index).astype(int) + 2
    first, last = (index - reach).clip(1), (index + reach).clip(max=len(index))
    # The power of the steps is more nearly level than that of the columns, so it averages better.
    slope = np.sin(np.pi / 2 * index / len(index)) ** 2
    sums = np.pad(np.cumsum(slope * waves**2, axis=1), [(0, 0), (1, 0)])
    power = (sums[:, last] - sums[:, first]) / (last - first)
    expected = _ALLOWANCE * level**2 * slope
    shares = expected / np.maximum(power, expected).clip(np.finfo(float).tiny)
    return scipy.fft.idct(shares * waves, norm="ortho")


def _strengths(planes: Array, offsets: Array) -> Array:
    """How the stripes scale with brightness: not at all if they are offsets, fully if gains."""
    low, middle, high = np.nanquantile(planes[:, ::7, ::7], [0.25, 0.5, 0.75])
    reach = _FAR * (high - low)
    known = np.nan_to_num(planes, nan=middle).clip(middle - reach, middle + reach)
    light = scipy.ndimage.uniform_filter(known, (1, 5, 5))
    light -= light.mean(1, keepdims=True)
    some = np.s_[:, :: planes.shape[1] // _ROWS + 1]
    left = np.diff(known[some] - offsets[:, None], 2)
    by_light = np.diff(offsets, 2)[:, None] * light[some][..., 1:-1]
    weights = by_light / (left**2 + 4 * np.median(left**2) + np.finfo(float).tiny)
    spread = np.vdot(weights, by_light)
    return 1 + light * (np.vdot(weights, left) / spread if spread > 0 else 0.0)


def _standing_out(planes: Array, width: int) -> Array:
    """Whether the `width` columns from each one stand out, with no wings on either side."""
    n = planes.shape[2] - width - 3
    far, left, *inside, right, beyond = (planes[..., i : i + n] for i in range(width + 4))
    above = reduce(np.minimum, inside) - np.maximum(left, right)
    below = np.minimum(left, right) - reduce(np.maximum, inside)
    wings = np.maximum(np.abs(left - far), np.abs(right - beyond))
    return np.pad(np.maximum(above, below) > _STANDS_OUT * wings, [(0, 0), (0, 0), (2, width + 1)])


def has_broken_lines(planes: Array) -> bool:
    some = planes[:, :: planes.shape[1] // SHORTEST]
    return any(np.any(_standing_out(some, width).mean(1) > 1.4 * _MOSTLY) for width in (1, 2))


def _mended(planes: Array) -> Array:
    """With broken lines of one or two columns interpolated from their sides."""
    out = planes.copy()
    for width in (2, 1):
        rows = _standing_out(out, width)
        # At an end of the frame, half a stretch is mirrored.
        columns = np.flatnonzero(np.any(rows.sum(1) >= _MOSTLY * (_STRETCH // 2), axis=0))
        rows = rows[..., columns]
        locally = scipy.ndimage.uniform_filter1d(rows.astype(np.float32), _STRETCH, axis=1)
        broken = scipy.ndimage.maximum_filter1d(locally > _MOSTLY, _STRETCH, axis=1)
        p, i, j = np.nonzero(broken | (rows.mean(1, keepdims=True) > _MOSTLY))
        j = columns[j]
        left, right = out[p, i, j - 1], out[p, i, j + width]
        for k in range(width):
            between = left + (right - left) * (k + 1) / (width + 1)
            out[p, i, j + k] = np.where(
                np.isnan(between + out[p, i, j + k]), out[p, i, j + k], between
            )
    return out


def without_stripes(planes: Array, level: float) -> Array:
    """Without broken lines, and without offsets of deviation `level`."""
    planes = _mended(planes)
    if not level or np.isnan(planes[:, ::7, ::7]).all():
        return planes
    offsets = _offsets(planes, level)
    return np.where(_flat(planes), planes, planes - offsets[:, None] * _strengths(planes, offsets))


def as_columns(values: Array, axis: int) -> Array:
    """Planes from (..., H, W), in which lines that run along `axis` (-2 or -1) are columns."""
    planes = values.reshape(-1, *values.shape[-2:])
    return planes if axis == -2 else planes.swapaxes(1, 2)


def measure_stripes(values: Array) -> Stripes:
    """Of one channel (..., H, W). A level of 0 means that there are only broken lines."""
    if min(values.shape[-2:]) < SHORTEST:
        return None, None
    planes = as_columns(values, -2)
    planes = planes[:: planes.size // 700_000 + 1]
    both = planes, planes.swapaxes(1, 2)
    return tuple(stripe_level(each) or (0.0 if has_broken_lines(each) else None) for each in both)


def destriped(values: Array, levels: Stripes) -> Array:
    """One channel (..., H, W), without what `measure_stripes` found."""
    for axis, level in zip((-2, -1), levels, strict=True):
        if level is not None and min(values.shape[-2:]) >= SHORTEST:
            planes = without_stripes(as_columns(values, axis), level)
            values = as_columns(planes, axis).reshape(values.shape)
    return values
