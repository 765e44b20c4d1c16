"""What the commands share that turn each of their inputs into a better one."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click

from sparsecode.cli.console import INPUT_ERRORS, report
from sparsecode.cli.options import Common, about
from sparsecode.io.files import FileError, check_writable, replacing, same_file
from sparsecode.runtime.progress import progress_bar, within

if TYPE_CHECKING:
    from sparsecode.cli.media import Media
    from sparsecode.runtime.numerics import Array

Job = TypeVar("Job")

paths_argument = click.argument("paths", nargs=-1, required=True, metavar="IN... OUT")
figure_option = click.option(
    "--figure", metavar="FILE", help="Also draw the input beside the output, as .png, .pdf or .svg."
)
dictionary_option = click.option(
    "--dictionary", metavar="NAME", help="A bundled dictionary, or a file of your own."
)
nodata_option = click.option(
    "--nodata", type=float, metavar="VALUE", help="Samples of this value are holes in the data."
)


def volume_option(verb: str) -> Any:
    help = f"{verb} a stack in 3-D, or page by page. By default only NIfTI is taken for a volume."
    return click.option("--volume/--pages", default=None, help=help)


def each_file(common: Common, jobs: Sequence[Job], work: Callable[[Job], None]) -> int:
    """Work through them under one bar, and return how many failed. Those are reported."""
    if len(jobs) == 1:
        work(jobs[0])
        return 0
    failures = 0
    with progress_bar(common.progress, 1, "%") as bar:
        for job in jobs:
            try:
                with within(bar.part(1 / len(jobs))):
                    work(job)
            except INPUT_ERRORS as error:
                report(error)
                failures += 1
    return failures


def raise_for(failures: int, total: int) -> None:
    if failures:
        raise click.ClickException(f"{failures} of {total} files could not be used")


def each_pair(
    common: Common, pairs: Sequence[tuple[str, str]], work: Callable[[str, str], None]
) -> None:
    from sparsecode.cli.paths import Written

    written = Written()

    def checked(pair: tuple[str, str]) -> None:
        Path(pair[0]).stat()
        check_writable(pair[1])
        with written.claiming(pair[1]):
            work(*pair)

    raise_for(each_file(common, pairs, checked), len(pairs))


def restore_files(
    common: Common,
    paths: Sequence[str],
    figure: str | None,
    work: "Callable[[Media, int], Array]",
    prepare: "Callable[[Media], Media]" = lambda media: media,
    finish: "Callable[[Media, str, list[Array]], list[Array]] | None" = None,
    draw: "Callable[[Media, list[Array]], Any] | None" = None,
) -> None:
    """Apply `work` to each item of each input. An output is checked before its work is done.

    `draw` makes the figure of signals, in place of the first one before and after.
    """
    from sparsecode.cli.backups import safeguarded
    from sparsecode.cli.media import Media
    from sparsecode.cli.paths import paired

    def restore(source: str, target: str) -> None:
        media = prepare(Media.read(source, common))
        media.check_target(target)
        items, count = [], len(media.items)
        unit = "volume" if media.volume else "page"
        with progress_bar(common.progress and count > 1, 1, "%") as bar:
            for index in range(count):
                name = f"{source}, {unit} {index + 1}" if media.is_image and count > 1 else source
                with about(name), within(bar.part(1 / count)):
                    item = media.items[index]
                    # A slice that lies wholly outside the data has nothing to restore.
                    is_void = count > 1 and media.is_image and bool((item != item).all())
                    items.append(item if is_void else work(media, index))
        media.write(target, finish(media, target, items) if finish else items)
        if figure is not None:
            drawn = (
                draw(media, items) if draw and not media.is_image else _compared(media, items[0])
            )
            with safeguarded(figure, media.path), replacing(figure) as file:
                drawn.savefig(file, format=figure[-3:].lower())
        common.say(f"wrote {target}")

    with paired(paths, common) as pairs:
        if figure is not None:
            _check_figure(figure, pairs)
        each_pair(common, pairs, restore)


def _check_figure(figure: str, pairs: Sequence[tuple[str, str]]) -> None:
    import sparsecode.plot  # noqa: F401  It says so if Matplotlib is missing.

    check_writable(figure)
    if len(pairs) > 1 or not figure.lower().endswith((".png", ".pdf", ".svg")):
        raise FileError(figure, "--figure needs a single input, and a .png, .pdf or .svg name")
    if any(same_file(figure, path) for path in pairs[0]):
        raise FileError(figure, "--figure must differ from the input and the output")


def _compared(media: "Media", result: "Array") -> Any:
    from sparsecode import plot

    pair = [each[len(each) // 2] if media.volume else each for each in (media.items[0], result)]
    if media.channel_axis is not None:
        pair = [each[..., :3] if each.shape[-1] >= 3 else each[..., 0] for each in pair]
    return plot.comparison(*pair)


def load_dictionary(dictionary: str | None, common: Common) -> Any:
    import sparsecode as sc

    return None if dictionary is None else sc.load_dictionary(dictionary, max_size=common.max_size)
