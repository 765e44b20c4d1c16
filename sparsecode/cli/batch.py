"""What the commands share that turn each of their inputs into a better one."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from sparsecode.cli.options import Common, about
from sparsecode.io.files import FileError, check_writable, replacing

if TYPE_CHECKING:
    from sparsecode.cli.media import Media
    from sparsecode.core.arrays import Array

paths_argument = click.argument("paths", nargs=-1, required=True, metavar="IN... OUT")
figure_option = click.option(
    "--figure", metavar="FILE", help="Also draw the input beside the output, as .png, .pdf or .svg."
)
dictionary_option = click.option(
    "--dictionary", metavar="NAME", help="A bundled dictionary, or a file of your own."
)


def restore_files(
    common: Common,
    paths: Sequence[str],
    figure: str | None,
    work: "Callable[[Media, int], Array]",
    prepare: "Callable[[Media], Media]" = lambda media: media,
    volume: bool = False,
    finish: "Callable[[Media, str, list[Array]], list[Array]] | None" = None,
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
        media = prepare(Media.read(source, common, volume))
        media.check_target(target)
        items, paged = [], media.is_image and len(media.items) > 1
        for index in range(len(media.items)):
            with about(f"{source}, page {index + 1}" if paged else source):
                items.append(work(media, index))
        media.write(target, finish(media, target, items) if finish else items)
        if figure is not None:
            pair = [media.items[0], items[0]]
            pair = [each[len(each) // 2].squeeze() for each in pair] if volume else pair
            with replacing(figure) as file:
                plot.comparison(*pair).savefig(file, format=figure[-3:].lower())
        common.say(f"wrote {target}")


def load_dictionary(dictionary: str | None, common: Common) -> Any:
    import sparsecode as sc

    return None if dictionary is None else sc.load_dictionary(dictionary, max_size=common.max_size)
