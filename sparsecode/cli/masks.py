"""Masks as people draw them."""

import warnings
from dataclasses import dataclass, replace

import numpy as np

from sparsecode.cli.media import Media
from sparsecode.cli.options import Common
from sparsecode.io.files import FileError
from sparsecode.io.images.picture import Picture
from sparsecode.io.pictures import is_picture
from sparsecode.runtime.numerics import Array, ratios

_STROKE_COLOURS = 32  # Strokes are drawn in a few colours, and a photograph has far more.
_MOST_LABELS = 16
_SUSPECT_SHARE = 0.5  # People seldom paint over more of a picture than they keep.
_SOLID = 0.2  # In a painted mask, fewer of the known samples than this border on a missing one.


@dataclass(frozen=True)
class Mask:
    path: str
    pages: Array  # True where a sample is missing.

    @classmethod
    def read(cls, path: str, common: Common, invert: bool, is_input: bool) -> "Mask":
        """A sample is missing where the mask is white or non-zero; but see `_by_transparency`."""
        media = Media.read(
            path,
            replace(
                common,
                columns=None,
                variable=None if is_picture(path) else common.variable,
                markers=False,
                nodata=None,
            ),
        )
        if isinstance(media.source, Picture):  # A mask often declares its 0 to be no data.
            media = Media.of_picture(
                path, replace(media.source.displayed(), nodata=None, valid=None)
            )
        values, alpha = np.array(media.items, np.float64), media.alpha
        values = values if media.channel_axis is None else values.max(-1)
        if alpha is not None and alpha.min() < alpha.max():
            values = _by_transparency(
                values, alpha[..., 0], may_be_strokes=not (invert or is_input)
            )
        levels = ratios(values, values.max())
        if not np.isfinite(values).all() or (_is_grey(levels) and not _is_labels(values)):
            return cls(path, np.full(values.shape, np.nan))
        return cls(path, (values > 0 if _is_labels(values) else levels > 0.5) != invert)

    def over(self, media: Media) -> Array:
        """One page for each item."""
        shape, given = media.items[0].shape[: 1 + media.is_image], self.pages.shape
        if given[1:] != shape or given[0] not in (1, len(media.items)):
            raise FileError(self.path, f"has shape {given[1:]}, but {media.path} has {shape}")
        if self.pages.dtype != bool:
            raise FileError(self.path, "is not a mask: it must be black and white, or 0 and 1")
        if self.pages.all():
            raise FileError(
                self.path, "marks every sample as missing; white means missing, see --invert"
            )
        return np.broadcast_to(self.pages, (len(media.items), *shape))

    def describe(self, common: Common) -> None:
        """Say what share it fills, and warn if that is probably not what was meant."""
        share = self.pages.mean()
        if not share:
            warnings.warn(f"{self.path}: marks no sample as missing", stacklevel=2)
            return
        common.say(f"{self.path}: fills {100 * share:.3g}% of the samples")
        edges = np.count_nonzero(np.diff(self.pages))
        if share > _SUSPECT_SHARE and edges < 2 * _SOLID * np.count_nonzero(~self.pages):
            message = f"marks {share:.0%} as missing, so it looks inverted; see --invert"
            warnings.warn(f"{self.path}: {message}", stacklevel=2)


def _by_transparency(values: Array, alpha: Array, may_be_strokes: bool) -> Array:
    """Strokes on a clear layer mark themselves. In another picture, the clear parts are marked."""
    solid = alpha > alpha.max() / 2
    is_layer = (
        solid.mean() < _SUSPECT_SHARE
        and len(np.unique(values[alpha == alpha.max()])) <= _STROKE_COLOURS
    )
    return alpha.astype(float) if may_be_strokes and is_layer else float(alpha.max()) - alpha


def _is_labels(values: Array) -> bool:
    """Whether regions are numbered 1, 2, … on a ground of 0."""
    return values.min() == 0 and values.max() <= _MOST_LABELS and not (values % 1).any()


def _is_grey(levels: Array) -> bool:
    """Whether there are more shades than soft edges or JPEG would explain."""
    middle, faint = (np.mean(abs(levels - 0.5) < reach) for reach in (0.25, 0.45))
    return bool(middle > 0.2 or faint > 0.5)
