"""A description of noise."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from sparsecode.core.pickling import Stored
from sparsecode.runtime.numerics import Array

Tones = tuple[tuple[float, ...], ...]

_NAMES = {
    "white": "white noise",
    "poisson": "photon noise",
    "correlated": "correlated noise",
    "speckle": "speckle",
    "rician": "Rician noise",
}


@dataclass(frozen=True, repr=False)
class NoiseModel(Stored):
    """What `fit_noise` found. Print it, or pass it as `noise` to `denoise` for other frames.

    It holds for data in the same units, with the same channels. Only `fit_noise` makes one.

    Attributes
    ----------
    kind : {"white", "poisson", "correlated", "speckle", "rician"}
        "poisson" stands for any other dependence on brightness. If neighbours share such noise, it
        is "correlated", and has a gain. Printing the model shows all its parts.
    sigma : tuple of float
        The standard deviation in each channel, at a typical brightness; 0 for a constant channel.
    gain, offset : tuple of float
        In each channel, the variance is gain · mean + offset. Where it follows a curve, as for
        speckle, this is the tangent at a typical brightness.

    Examples
    --------
    >>> import numpy as np, sparsecode as sc
    >>> noise = np.random.default_rng(0).normal(0, 2, (128, 128))
    >>> model = sc.fit_noise(noise)
    >>> model.kind, round(model.sigma[0])
    ('white', 2)
    """

    kind: str
    sigma: tuple[float, ...]
    gain: tuple[float, ...]
    offset: tuple[float, ...]
    # The covariance (d, h, w, C, C) of a block's DCT coefficients that the filter assumes, after
    # `Equaliser.inward`. None stands for independent values of variance 1.
    _spectrum: Array | None = None
    _compressed: bool = False
    # Only for signals, with frequencies in cycles for each sample.
    _tones: Tones = ()  # Those of each channel's hum, if any has some.
    _power: Array | None = None  # A row of frequencies, and each channel's power at them.
    _alone: NoiseModel | None = None  # What holds instead, if the sample had no signal in it.
    _sample: Array | None = None  # The sample's own power, against which to judge that.
    # For each channel the fields of its `Curve`, if the gain and the offset do not say all.
    _curves: tuple[tuple[float, ...], ...] = ()
    _field: Array | None = None  # A grid of factors on σ, which spans a frame of this shape:
    _frame: tuple[int, ...] = ()
    # For each channel, the level of the stripes in its columns and its rows; None if it has none.
    _stripes: tuple[tuple[float | None, ...], ...] = ()
    _blotches: bool = False  # Whether the noise of the colours may be wider than a block.
    _advice: str = ""  # What to pass, if the data look noisier than this model says.

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, NoiseModel):
            return False
        pairs = ((getattr(self, each.name), getattr(other, each.name)) for each in fields(self))
        return all(
            np.array_equal(a, b)
            if isinstance(a, np.ndarray) or isinstance(b, np.ndarray)
            else a == b
            for a, b in pairs
        )

    def __hash__(self) -> int:
        return hash((self.kind, self.sigma))

    def __str__(self) -> str:
        is_curved = bool(self._curves) and self.kind == "poisson"
        name = "noise that varies with brightness" if is_curved else _NAMES[self.kind]
        parts = [name, f"σ ≈ {roughly(self.sigma)}"]
        if any(self.gain) and not self._curves:
            parts += [f"gain ≈ {roughly(self.gain)}", f"offset ≈ {roughly(self.offset)}"]
        further = {
            "varying with brightness": self._curves and self.kind == "correlated",
            "correlated": self._spectrum is not None and self.kind != "correlated",
            "uneven over the picture": self._field is not None,
            "with stripes": self._stripes,
            "with JPEG artefacts": self._compressed,
            "with hum": self._tones,
        }
        return ", ".join(parts + [text for text, holds in further.items() if holds])

    def __repr__(self) -> str:
        return f"<NoiseModel: {self}>"


def roughly(values: Sequence[float]) -> str:
    """One number if the channels agree, a list if they are few, and otherwise their range."""
    texts = [f"{float(f'{value:.2g}'):g}" for value in values]
    if len(set(texts)) == 1:
        return texts[0]
    if len(texts) <= 4:
        return " / ".join(texts)
    return f"{texts[np.argmin(values)]} to {texts[np.argmax(values)]}"


def white_noise(sigma: Sequence[float] | Array) -> NoiseModel:
    levels = tuple(map(float, sigma))
    return NoiseModel("white", levels, (0.0,) * len(levels), tuple(each * each for each in levels))
