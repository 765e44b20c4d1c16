"""The commands that fill in or smooth an image or a signal."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import click

from sparsecode.cli import batch
from sparsecode.cli.cluster import Cluster
from sparsecode.cli.options import Common, choice, cluster_options, common_options, number
from sparsecode.io.files import same_file

if TYPE_CHECKING:
    from sparsecode.cli.media import Media
    from sparsecode.runtime.numerics import Array


@click.command()
@click.argument("paths", nargs=-1, required=True, metavar="IN... MASK OUT")
@click.option("--invert", is_flag=True, help="The mask marks what is known instead.")
@click.option("--texture", is_flag=True, help="Carry texture through large holes; invents detail.")
@batch.nodata_option
@batch.dictionary_option
@batch.figure_option
@cluster_options
@common_options
def inpaint(
    common: Common,
    paths: Sequence[str],
    invert: bool,
    texture: bool,
    dictionary: str | None,
    figure: str | None,
    cluster: Cluster,
) -> None:
    """Fill in what MASK marks: where it is white or non-zero.

    A mask may also be strokes on a transparent layer, or a picture with transparent holes.
    Empty cells, NaN and nodata are always filled; give - as MASK to fill only those.

    \b
    Examples:
      sparsecode inpaint scratched.png mask.png mended.png
      sparsecode inpaint photo.png object.png without.png --texture
      sparsecode inpaint log.csv - filled.csv
    """
    import numpy as np

    import sparsecode as sc
    from sparsecode.cli.masks import Mask
    from sparsecode.gaps.holes import has_large_hole

    if len(paths) < 3:
        raise click.UsageError("give an input, a mask and an output")
    *sources, name, target = paths
    options = {"dictionary": batch.load_dictionary(dictionary, common), "progress": common.progress}
    mask, said = None, set()
    if name != "-":
        mask = Mask.read(name, common, invert, any(same_file(name, each) for each in sources))

    def work(media: "Media", index: int) -> "Array":
        item = media.items[index]
        missing = np.isnan(item)
        if mask is not None:
            marked = mask.over(media)[index]
            missing |= marked if media.channel_axis is None else marked[..., None]
        gaps = missing if media.channel_axis is None else np.asarray(missing.any(-1))
        if media.is_image and not texture and "hole" not in said and has_large_hole(gaps):
            said.add("hole")
            common.say(f"{media.path}: a large hole comes out smooth; --texture invents its detail")
        return cluster.run(sc.inpaint, [item, missing], media, texture=texture, **options)

    def prepare(media: "Media") -> "Media":
        """An image that is its own mask has its transparent holes closed.

        What a mask removes must not survive in the metadata.
        """
        media = replace(media, keeps_voids=False)
        if mask is None and not any(np.isnan(item).any() for item in media.items):
            warnings.warn(f"{media.path}: has no missing samples, so none is filled", stacklevel=2)
        if mask is None:
            return media
        pages, media = mask.over(media), media.without_copies()
        if "share" not in said:
            said.add("share")
            mask.describe(common)
        return media.opaque(pages) if same_file(name, media.path) else media

    batch.restore_files(common, [*sources, target], figure, work, prepare)


@click.command()
@batch.paths_argument
@number("--lam", "L", "The weight of the variation, in the file's own units.", required=True)
@choice("--fidelity", "l2 l1", "l1 suits impulse noise in images.")
@click.option("--anisotropic", is_flag=True, help="Add up horizontal and vertical differences.")
@batch.volume_option("Smooth")
@batch.nodata_option
@click.option("--plateaus", is_flag=True, help="Print a signal's runs as start, stop and level.")
@batch.figure_option
@common_options
def tv(
    common: Common,
    paths: Sequence[str],
    lam: float,
    fidelity: str,
    anisotropic: bool,
    plateaus: bool,
    figure: str | None,
) -> None:
    """Smooth a signal or an image by total variation. Missing samples are filled in.

    \b
    Examples:
      sparsecode tv steps.csv smooth.csv --lam 2 --plateaus
      sparsecode tv photo.png smooth.png --lam 20
    """

    def work(media: "Media", index: int) -> "Array":
        import numpy as np

        import sparsecode as sc

        item = media.items[index]
        options: dict[str, Any] = {"observed": ~np.isnan(item), "progress": common.progress}
        if media.is_image and not plateaus:
            axis, isotropic = media.channel_axis, not anisotropic
            kind = sc.TV3D if media.volume else sc.TV2D
            problem = kind(lam, isotropic=isotropic, fidelity=fidelity, channel_axis=axis)
            return problem.solve(item, **options).x
        if media.is_image:
            raise ValueError("--plateaus needs a signal, and this is an image")
        if fidelity != "l2":
            raise ValueError("--fidelity l1 needs an image, and this is a signal")
        x = sc.TV1D(lam).solve(item, **options).x
        if plateaus and len(media.items) > 1:
            click.echo(f"# signal {index + 1}")
        for run in sc.plateaus(x) if plateaus else []:
            click.echo("{}\t{}\t{:.10g}".format(*run))
        return x

    batch.restore_files(common, paths, figure, work)
