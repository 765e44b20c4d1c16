"""The command that restores clipped peaks."""

import math
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING

import click

from sparsecode.cli import batch
from sparsecode.cli.options import Common, common_options, number

if TYPE_CHECKING:
    from sparsecode.cli.media import Media
    from sparsecode.runtime.numerics import Array


def _fitted(media: "Media", target: str, items: "list[Array]") -> "list[Array]":
    """Quieter by one factor for all channels, if the peaks would not fit a sound file's range."""
    import numpy as np

    sound = media.sound
    if sound is None or not target.lower().endswith((".wav", ".flac")):
        return items
    (low, high), zero = sound.limits, sound.silence
    excess = (
        max(np.max(items) - zero, 0) / (high - zero),
        max(zero - np.min(items), 0) / (zero - low),
    )
    if max(excess) <= 1 or np.max(np.abs(media.items)) > max(high, -low):
        return items
    message = f"lowered the volume by {20 * math.log10(max(excess)):.2g} dB, so that the peaks fit"
    warnings.warn(f"{target}: {message}", stacklevel=2)
    return [zero + (item - zero) / max(excess) for item in items]


@click.command()
@batch.paths_argument
@number(
    "--level",
    "L",
    "Take every sample of at least this size, in the file's own units, for clipped.",
    type=click.FloatRange(min=0, min_open=True),
)
@batch.nodata_option
@batch.figure_option
@common_options
def declip(common: Common, paths: Sequence[str], level: float | None, figure: str | None) -> None:
    """Find the clipped samples of a sound or a signal, and restore their peaks.

    If the peaks do not fit the range of a WAV or FLAC file, the whole sound is made quieter.

    \b
    Examples:
      sparsecode declip loud.wav mended.wav
      sparsecode declip log.csv mended.csv --columns voltage --level 4.95
    """

    def work(media: "Media", index: int) -> "Array":
        import numpy as np

        import sparsecode as sc
        from sparsecode.noise.clipping import clipped_samples

        if media.is_image:
            raise ValueError("declip needs a sound or a signal, and this is an image")
        if index == 0 and media.uneven_times is not None:
            message = "its times are uneven, and declip takes the rows for evenly spaced"
            warnings.warn(f"{media.path}: {message}", stacklevel=2)
        zero = media.sound.silence if media.sound else 0
        line, channel = media.items[index] - float(zero), f", signal {index + 1}"
        known = ~np.isnan(line)
        line = line if known.all() else sc.inpaint(line, ~known)
        share = np.mean(clipped_samples(line, level)[0] != 0)
        found = f"{100 * share:.2g}% of the samples are clipped" if share else "found no clipping"
        common.say(f"{media.path}{channel * (len(media.items) > 1)}: {found}")
        return sc.declip(line, level, progress=common.progress) + zero

    batch.restore_files(common, paths, figure, work, finish=_fitted)
