"""Convolutional coding of a whole image."""

import numpy as np
from numpy.typing import ArrayLike

from sparsecode.conv.bpdn import ConvBPDN
from sparsecode.core import checks
from sparsecode.dictionaries.dct import dct_filters
from sparsecode.imaging.codes import Codes
from sparsecode.imaging.tikhonov import tikhonov_split


def encode(image: ArrayLike, lam: float | None = None, *, progress: bool = False) -> Codes:
    """Split off the smooth part of a grey image, and code the rest with `ConvBPDN`."""
    values = checks.array(image, "image", ndim=[2]).astype(np.float32)
    lam = 0.05 * float(np.ptp(values)) if lam is None else lam
    low, high = tikhonov_split(values)
    filters = dct_filters((8, 8), 64)
    result = ConvBPDN(filters, lam).solve(high, progress=progress)
    return Codes(
        coefficients=result.to_sparse().tocsr(),
        filters=filters[:, :, None],
        lowpass=low,
        lam=lam,
        objective=result.objective,
        gap=result.gap or 0.0,
    )
