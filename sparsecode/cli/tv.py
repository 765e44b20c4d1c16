"""The command that finds steps, or smooths by total variation."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import click

from sparsecode.cli import batch
from sparsecode.cli.options import Common, choice, common_options, number

if TYPE_CHECKING:
    from sparsecode.cli.media import Media
    from sparsecode.runtime.numerics import Array


@dataclass(frozen=True)
class _Smoother:
    common: Common
    lam: float | None
    order: int
    fidelity: str
    anisotropic: bool

    def image(self, media: "Media", image: "Array") -> "Array":
        import numpy as np

        import sparsecode as sc

        if self.lam is None:
            raise ValueError("an image needs --lam; only a signal's steps are found without it")
        kind, axis = sc.TV3D if media.volume else sc.TV2D, media.channel_axis
        problem = kind(
            self.lam, isotropic=not self.anisotropic, fidelity=self.fidelity, channel_axis=axis
        )
        return problem.solve(image, observed=~np.isnan(image), progress=self.common.progress).x

    def signals(self, media: "Media", columns: "Array") -> "Array":
        """The columns (n, C) share their steps."""
        import numpy as np

        import sparsecode as sc

        if self.lam is None and self.order == 1:
            from sparsecode.core.checks import float_type

            starts, stops, levels = zip(*sc.find_steps(columns, channel_axis=1), strict=True)
            return np.repeat(levels, np.subtract(stops, starts), 0).astype(
                float_type(columns.dtype)
            )
        problem = sc.TV1D(self.lam, order=self.order, fidelity=self.fidelity, channel_axis=1)
        times, progress = media.uneven_times if self.order > 1 else None, self.common.progress
        if self.lam is None and not np.nanstd(columns, 0).any():  # Every λ keeps a constant.
            return sc.TV1D(1.0, channel_axis=1).solve(columns).x
        if self.lam is not None:
            return problem.solve(columns, times=times, progress=progress).x
        chosen = sc.choose_lam(problem, columns, times=times, progress=progress)
        self.common.say(f"{media.path}: cross-validation chose --lam {chosen.lam:.3g}")
        return chosen.result.x


@click.command()
@batch.paths_argument
@number("--lam", "L", "The weight of the variation, in the file's own units. Images need it.")
@number(
    "--order",
    "K",
    "1 fits steps to a signal, 2 lines, 3 parabolas.",
    type=click.IntRange(1, 4),
    default=1,
)
@choice("--fidelity", "l2 l1", "l1 suits outliers and impulse noise.")
@click.option("--joint", is_flag=True, help="The columns are channels, which change together.")
@click.option("--anisotropic", is_flag=True, help="Add up horizontal and vertical differences.")
@batch.volume_option("Smooth")
@batch.nodata_option
@click.option("--plateaus", is_flag=True, help="Print a signal's runs as start, stop and level.")
@click.option("--steps", metavar="FILE", help="Write those runs and their times as .csv or .tsv.")
@batch.figure_option
@common_options
def tv(
    common: Common,
    paths: Sequence[str],
    joint: bool,
    plateaus: bool,
    steps: str | None,
    figure: str | None,
    **settings: Any,
) -> None:
    """Find the steps of a signal, or smooth a signal or an image by total variation.

    Without --lam, the plateaus that stand out of the noise are printed, and OUT gets their levels.
    Missing samples are filled in.

    \b
    Examples:
      sparsecode tv log.csv levels.csv --steps steps.csv --figure steps.png
      sparsecode tv log.csv trend.csv --order 2 --lam 50
      sparsecode tv photo.png smooth.png --lam 20
    """
    import numpy as np

    from sparsecode.cli import plateau_report

    smoother = _Smoother(common, **settings)
    if smoother.order > 1 and (plateaus or steps):
        raise click.UsageError("--plateaus and --steps need --order 1, as a trend has no plateaus")
    if steps is not None:
        plateau_report.check_target(steps, paths)
    for_signals = {
        "--plateaus": plateaus,
        "--steps": steps,
        "--joint": joint,
        "--order": smoother.order > 1,
    }
    prints = plateaus or (
        smoother.lam is None and smoother.order == 1 and not (steps or common.quiet)
    )
    together: list[Array] = []

    def work(media: "Media", index: int) -> "Array":
        if media.is_image:
            if flags := [flag for flag, given in for_signals.items() if given]:
                raise ValueError(f"{flags[0]} needs a signal, and this is an image")
            return smoother.image(media, media.items[index])
        if not joint:
            return smoother.signals(media, media.items[index][:, None])[:, 0]
        if index == 0:
            together[:] = smoother.signals(media, np.stack(media.items, 1)).T
        return together[index]

    def finish(media: "Media", target: str, fits: "list[Array]") -> "list[Array]":
        if prints:
            plateau_report.echo(fits, joint)
        if steps is not None:
            plateau_report.write(steps, media, fits)
        return fits

    batch.restore_files(common, paths, figure, work, finish=finish, draw=plateau_report.draw)
