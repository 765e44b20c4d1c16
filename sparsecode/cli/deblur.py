"""The command that undoes a known blur."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import click

from sparsecode.cli import batch
from sparsecode.cli.cluster import Cluster
from sparsecode.cli.options import Common, about, cluster_options, common_options, levels, number

if TYPE_CHECKING:
    from sparsecode.cli.media import Media
    from sparsecode.runtime.numerics import Array

_POSITIVE = click.FloatRange(min=0, min_open=True)


@click.command()
@batch.paths_argument
@click.option(
    "--psf", "psf_file", metavar="FILE", help="The blur of a point: a picture or an array."
)
@number(
    "--gaussian", "WIDTH", "A Gaussian blur of this standard deviation, in pixels.", type=_POSITIVE
)
@number("--disc", "RADIUS", "A lens out of focus, which makes a point this disc.", type=_POSITIVE)
@number(
    "--motion",
    "LENGTH ANGLE",
    "A straight motion: in pixels, and in degrees anticlockwise from the horizontal.",
    type=(_POSITIVE, float),
)
@click.option(
    "--sigma",
    callback=levels,
    metavar="S",
    help="The level of the noise, in the file's own units. Raise it if the result rings.",
)
@batch.volume_option("Deblur")
@batch.nodata_option
@click.option("--float", "floats", is_flag=True, help="Do not round or clip the result.")
@batch.figure_option
@cluster_options
@common_options
def deblur(
    common: Common,
    paths: Sequence[str],
    psf_file: str | None,
    sigma: Any,
    floats: bool,
    figure: str | None,
    cluster: Cluster,
    **shapes: Any,
) -> None:
    """Undo a known blur of images, stacks or signals. Name the blur by one of the first options.

    \b
    Examples:
      sparsecode deblur soft.jpg sharp.jpg --gaussian 1.5
      sparsecode deblur shaken.png sharp.png --motion 15 30
      sparsecode deblur cells.tif sharp.tif --psf bead.tif --volume --float
    """
    given = {name: value for name, value in shapes.items() if value is not None}
    if len(given) + (psf_file is not None) != 1:
        raise click.UsageError("name the blur by one of --psf, --gaussian, --disc and --motion")
    numbers = [
        each
        for value in given.values()
        for each in (value if isinstance(value, tuple) else [value])
    ]
    if not all(map(math.isfinite, numbers)):
        raise click.UsageError(f"--{next(iter(given))} must be finite")

    import sparsecode as sc
    from sparsecode.cli import psf
    from sparsecode.cli.paths import refuse_replacing
    from sparsecode.jobs.deblur import checked_psf

    if psf_file is not None:
        refuse_replacing(paths[-1], psf_file)

    def work(media: "Media", index: int) -> "Array":
        item = media.items[index]
        sides = item.shape[: item.ndim - (media.channel_axis is not None)]
        if psf_file is None:
            kernel = getattr(psf, next(iter(given)))(*numbers, sides)
        else:
            with about(psf_file):
                kernel = checked_psf(psf.read_psf(psf_file, len(sides), common), sides)
        options = {"psf": kernel, "sigma": sigma, "progress": common.progress}
        return cluster.run(sc.deblur, [item], media, **options)

    def prepare(media: "Media") -> "Media":
        return media.in_floats() if floats else media

    batch.restore_files(common, paths, figure, work, prepare)
