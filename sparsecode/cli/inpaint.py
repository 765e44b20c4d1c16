"""The command that fills in an image or a signal."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import click

from sparsecode.cli import batch
from sparsecode.cli.cluster import Cluster
from sparsecode.cli.options import Common, cluster_options, common_options
from sparsecode.io.files import same_file

if TYPE_CHECKING:
    from sparsecode.cli.media import Media
    from sparsecode.runtime.numerics import Array


def filled(
    cluster: Cluster, media: "Media", item: "Array", missing: "Array", **options: Any
) -> "Array":
    """By `inpaint`, and by the times too if they are uneven."""
    import numpy as np

    import sparsecode as sc
    from sparsecode.jobs.uneven import fill_at

    def as_if_even(line: "Array") -> "Array":
        return cluster.run(sc.inpaint, [line, np.isnan(line)], media, **options)

    if media.uneven_times is None or missing.all() or not missing.any():
        return cluster.run(sc.inpaint, [item, missing], media, **options)
    return fill_at(media.uneven_times, np.where(missing, np.nan, item), as_if_even)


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
        return filled(cluster, media, item, missing, texture=texture, **options)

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
