"""The commands that turn an image or a signal into a better one."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from sparsecode.cli.cluster import Cluster
from sparsecode.cli.options import NON_NEGATIVE, Common, about, cluster_options, common_options
from sparsecode.io.files import FileError, check_writable, replacing

if TYPE_CHECKING:
    from sparsecode.cli.media import Media
    from sparsecode.core.arrays import Array

_paths = click.argument("paths", nargs=-1, required=True, metavar="IN... OUT")
_figure = click.option(
    "--figure", metavar="FILE", help="Also draw the input beside the output, as .png, .pdf or .svg."
)
_dictionary = click.option(
    "--dictionary", metavar="NAME", help="A bundled dictionary, or a file of your own."
)


def _restore(
    common: Common,
    paths: Sequence[str],
    figure: str | None,
    work: "Callable[[Media, int], Array]",
    prepare: "Callable[[Media], Media]" = lambda media: media,
) -> None:
    """Apply `work` to each item of each input. Outputs are checked before any work is done."""
    from sparsecode.cli.media import Media, pair_up

    pairs = pair_up(paths)
    if figure is not None:
        from sparsecode import plot

        check_writable(figure)
        if len(pairs) > 1 or not figure.lower().endswith((".png", ".pdf", ".svg")):
            raise FileError(figure, "--figure needs a single input, and a .png, .pdf or .svg name")
        if any(Path(figure).resolve() == Path(path).resolve() for path in pairs[0]):
            raise FileError(figure, "--figure must differ from the input and the output")
    for source, target in pairs:
        media = prepare(Media.read(source, common))
        media.check_target(target)
        with about(source):
            items = [work(media, index) for index in range(len(media.items))]
        media.write(target, items)
        if figure is not None:
            with replacing(figure) as file:
                plot.comparison(media.items[0], items[0]).savefig(file, format=figure[-3:].lower())
        common.say(f"wrote {target}")


def _load(dictionary: str | None, common: Common) -> Any:
    import sparsecode as sc

    return None if dictionary is None else sc.load_dictionary(dictionary, max_size=common.max_size)


@click.command()
@_paths
@click.option(
    "--sigma",
    type=NON_NEGATIVE,
    metavar="S",
    help="The noise level, in the file's own units; estimated by default.",
)
@click.option("--quality", type=click.Choice(["fast", "best"]), default="fast", show_default=True)
@click.option(
    "--method", type=click.Choice(["patches", "conv", "tv"]), default="patches", show_default=True
)
@_dictionary
@_figure
@cluster_options
@common_options
def denoise(
    common: Common,
    paths: Sequence[str],
    dictionary: str | None,
    figure: str | None,
    cluster: Cluster,
    **options: Any,
) -> None:
    """Remove noise from images or signals. Missing samples are filled in first.

    \b
    Examples:
      sparsecode denoise noisy.png clean.png
      sparsecode denoise a.tif b.tif folder --quality best
      sparsecode denoise log.csv clean.csv --columns voltage --sigma 0.2
    """
    import numpy as np

    import sparsecode as sc

    options |= {"dictionary": _load(dictionary, common), "progress": common.progress}

    def work(media: "Media", index: int) -> "Array":
        item = media.items[index]
        if (gaps := np.isnan(item)).any():
            item = cluster.run(sc.inpaint, [item, gaps], media)
        return cluster.run(sc.denoise, [item], media, **options)

    _restore(common, paths, figure, work)


@click.command()
@click.argument("paths", nargs=-1, required=True, metavar="IN... MASK OUT")
@click.option("--invert", is_flag=True, help="The mask marks what is known instead.")
@_dictionary
@_figure
@cluster_options
@common_options
def inpaint(
    common: Common,
    paths: Sequence[str],
    invert: bool,
    dictionary: str | None,
    figure: str | None,
    cluster: Cluster,
) -> None:
    """Fill in what MASK marks: where it is white, non-zero or transparent.

    Empty cells and NaN are always filled; give - as MASK to fill only those.

    \b
    Examples:
      sparsecode inpaint scratched.png mask.png mended.png
      sparsecode inpaint log.csv - filled.csv
    """
    import numpy as np

    import sparsecode as sc
    from sparsecode.cli.media import read_mask

    if len(paths) < 3:
        raise click.UsageError("give an input, a mask and an output")
    *sources, mask, target = paths
    options = {"dictionary": _load(dictionary, common), "progress": common.progress}

    def work(media: "Media", index: int) -> "Array":
        item = media.items[index]
        missing = np.isnan(item)
        if mask != "-":
            marked = read_mask(mask, media, common, invert)[index]
            missing |= marked if media.channel_axis is None else marked[..., None]
        return cluster.run(sc.inpaint, [item, missing], media, **options)

    def prepare(media: "Media") -> "Media":
        """An image that is its own mask has its transparent holes closed."""
        own = Path(mask).resolve() == Path(media.path).resolve()
        return media.opaque(read_mask(mask, media, common, invert)) if own else media

    _restore(common, [*sources, target], figure, work, prepare)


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
@_figure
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
        if plateaus and len(media.items) > 1:
            click.echo(f"# signal {index + 1}")
        for run in sc.plateaus(x) if plateaus else []:
            click.echo("{}\t{}\t{:.10g}".format(*run))
        return x

    _restore(common, paths, figure, work)
