"""Filling gaps with what groups of similar patches agree on. Values lie in about [0, 1]."""

from functools import partial

import numpy as np

from sparsecode.filters.groups import Grouping, Site, wiener
from sparsecode.filters.patchwise import by_channel, fill_patches
from sparsecode.gaps.smooth import RIM, deeper_than
from sparsecode.noise.covariance import Covariance
from sparsecode.runtime.numerics import Array

_LAM = 0.03  # Of the lasso. More smooths the filling; less lets it follow noise.
_TRUST = 0.1  # The lasso's weight of the smooth guess, beside 1 for a known sample.
_LEVELS = 0.14, 0.02  # The noise that the first pass and the last assume in the filling.
# Each pass goes this much further, and starts from a point this far beyond the last. Both stand in
# for more passes.
_OVERSHOOT, _MOMENTUM = 1.6, 0.45
# What a pass would take from the known pixels is added to them for the next, as in ADMM, so that
# the filling is not blurred along with them. All of it would make the passes oscillate.
_PUT_BACK = 0.8
_MIRRORED = (
    6  # Pixels, nearly a patch. They give those at the border as many patches as the others.
)
_WHITE = Covariance.white(1)

_NEAR = (1, 19, 32)
_GREY = Grouping((1, 8, 8), 36, 7, _NEAR, mix_patches=True), Grouping((1, 6, 6), 32, 6, _NEAR)
_COLOUR = [Grouping((1, side, side), 40, side - 1, _NEAR, mix_patches=True) for side in (7, 6)]
_SIGNAL = [Grouping((1, 1, 64), 64, 8, (1, 1, 1024))]


def _coded(image: Array, missing: Array, atoms: Array) -> Array:
    known = np.where(missing, _TRUST, 1).astype(image.dtype)
    fill, shared = partial(fill_patches, atoms=atoms, lam=_LAM), (missing == missing[..., :1]).all()
    return np.where(missing, by_channel(fill, image, atoms, known, rotate=bool(shared)), image)


def patch_filling(
    smooth: Array, missing: Array, atoms: Array | None, passes: int, origin: tuple[int, ...]
) -> Array:
    """Refine a smooth filling. With `atoms`, each patch is first coded from its known samples."""
    height, width, channels = smooth.shape
    missing = missing & ~deeper_than(RIM * (1 if height > 1 else 20), missing)
    top, groupings = _MIRRORED * (height > 1), _GREY if channels == 1 else _COLOUR
    widths = (top, top), (_MIRRORED, _MIRRORED), (0, 0)
    image, missing = (
        np.ascontiguousarray(np.pad(each, widths, "symmetric")) for each in (smooth, missing)
    )
    x = before = (image if atoms is None else _coded(image, missing, atoms))[None]
    put_back, site = np.zeros_like(x), Site((0, *origin))
    for number, level in enumerate(np.geomspace(*_LEVELS, passes)):
        grouping = _SIGNAL[0] if height == 1 else groupings[number % 2]
        point = x + _MOMENTUM * (x - before)
        data, here = point + put_back, site.shifted(2 * number)
        filtered = wiener(data, point, point, _WHITE, level, grouping, here, missing[None])
        put_back = _PUT_BACK * (data - filtered) * ~missing
        overshoot = _OVERSHOOT if number < passes - 1 else 1
        before, x = x, point + overshoot * (filtered - point) * missing
    return x[0, top : top + height, _MIRRORED : _MIRRORED + width]
