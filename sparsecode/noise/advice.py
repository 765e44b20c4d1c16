"""What to tell a user when little will be removed from a picture that looks noisy."""

from dataclasses import replace

import numpy as np

from sparsecode.noise.correlation import Ground
from sparsecode.noise.model import NoiseModel, roughly
from sparsecode.runtime.numerics import Array

_LEAST_ODDS = -2.0  # Their logarithm: about one to seven.
_COARSER = 1.5  # Times the noise that was found. From here on, most of the grain stays.
_VISIBLE = 0.03  # Of the picture's range.
_SIDE, _MOST_SQUARES = 8, 20  # The finest detail is measured in up to 20 × 20 squares of 8 × 8.
_QUIET = 0.1  # Nearly every scene has this share of squares with nothing but noise.
_FAR_MORE = 4.0  # Times the noise that is assumed. Beyond it, the filter removes next to nothing.
_MANY_OUTLIERS = 0.01  # Of the values. The glints of a sharp photograph are fewer.


def with_doubt(model: NoiseModel, ground: Ground) -> NoiseModel:
    """With advice, if a much stronger grain was only narrowly taken for texture."""
    if ground.verdict.odds < _LEAST_ODDS:
        return model
    grain = max(ground.model(1.0).sigma)
    spread = np.ptp(np.quantile(ground.sample.blocks.means, [0.01, 0.99]))
    if grain < max(_COARSER * max(model.sigma), _VISIBLE * spread):
        return model
    return replace(
        model,
        _advice=f"little was removed, as a grain of σ ≈ {roughly([grain])} was taken for "
        "texture; if it is noise, pass noise='correlated', or give the command --noise correlated",
    )


def _finest_detail(plane: Array) -> float:
    """The deviation of the quiet squares of a picture, if all they held were white noise."""
    counts = [n // _SIDE for n in plane.shape]
    squares = plane[: counts[0] * _SIDE, : counts[1] * _SIDE].reshape(counts[0], _SIDE, -1, _SIDE)
    squares = squares[:: counts[0] // _MOST_SQUARES + 1, :, :: counts[1] // _MOST_SQUARES + 1]
    powers = np.mean(np.diff(np.diff(squares, 2, axis=1), 2, axis=3) ** 2, axis=(1, 3)) / 36
    return float(np.quantile(powers, _QUIET) ** 0.5)


def advice_on(even: Array, outliers: Array, model: NoiseModel) -> str:
    """For values (D, H, W, C) in units of the model's noise, and those that will stay as spikes."""
    is_picture = min(even.shape[1:3]) >= 4 * _SIDE
    if (
        is_picture
        and not model._advice
        and _finest_detail(even[len(even) // 2, ..., 0]) > _FAR_MORE
    ):
        return (
            "little was removed, as the noise looks several times stronger than sigma or the model "
            "says; they are in the data's own units, and without them the noise is measured"
        )
    if is_picture and (share := outliers.mean()) > _MANY_OUTLIERS:
        return (
            f"{share:.1%} of the values are outliers, which stay as they are; "
            "to replace them, pass despike=True, or give the command --despike"
        )
    return model._advice
