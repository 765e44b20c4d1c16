"""The commands that turn an image or a signal into a better one."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import click

from sparsecode.cli.options import NON_NEGATIVE, Common, about, common_options

if TYPE_CHECKING:
    from sparsecode.cli.media import Media
    from sparsecode.core.arrays import Array

_paths = click.argument("paths", nargs=-1, required=True, metavar="IN... OUT")


def _restore(common: Common, paths: Sequence[str], work: "Callable[[Media, Array], Array]") -> None:
    from sparsecode.cli.media import Media, pair_up

    for source, target in pair_up(paths):
        media = Media.read(source, common)
        media.check_target(target)
        with about(source):
            items = [work(media, item) for item in media.items]
        media.write(target, items)
        common.say(f"wrote {target}")


@click.command()
@_paths
@click.option(
    "--lam",
    type=NON_NEGATIVE,
    required=True,
    metavar="L",
    help="The weight of the variation, in the file's own units.",
)
@click.option(
    "--fidelity",
    type=click.Choice(["l2", "l1"]),
    default="l2",
    help="l1 suits impulse noise in images.",
)
@click.option("--anisotropic", is_flag=True, help="Add up horizontal and vertical differences.")
@click.option("--plateaus", is_flag=True, help="Print a signal's runs as start, stop and level.")
@common_options
def tv(
    common: Common,
    paths: Sequence[str],
    lam: float,
    fidelity: str,
    anisotropic: bool,
    plateaus: bool,
) -> None:
    """Smooth a signal or an image by total variation. Missing samples are filled in.

    \b
    Examples:
      sparsecode tv steps.csv smooth.csv --lam 2 --plateaus
      sparsecode tv photo.png smooth.png --lam 20
    """

    def work(media: "Media", item: "Array") -> "Array":
        import numpy as np

        import sparsecode as sc

        options: dict[str, Any] = {"observed": ~np.isnan(item), "progress": common.progress}
        if media.is_image and not plateaus:
            terms: dict[str, Any] = {
                "isotropic": not anisotropic,
                "channel_axis": media.channel_axis,
            }
            return sc.TV2D(lam, fidelity=fidelity, **terms).solve(item, **options).x
        if media.is_image:
            raise ValueError("--plateaus needs a signal, and this is an image")
        if fidelity != "l2":
            raise ValueError("--fidelity l1 needs an image, and this is a signal")
        x = sc.TV1D(lam).solve(item, **options).x
        for run in sc.plateaus(x) if plateaus else []:
            click.echo("{}\t{}\t{:.10g}".format(*run))
        return x

    _restore(common, paths, work)
