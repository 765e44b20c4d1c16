"""Options that several commands share."""

import functools
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import click

from sparsecode.cli.cluster import Cluster
from sparsecode.cli.console import echo
from sparsecode.io.files import DEFAULT_LIMIT, FileError
from sparsecode.runtime.memory import parse_size
from sparsecode.runtime.progress import silence_compiling

if TYPE_CHECKING:
    from sparsecode.io.signals import Options

_LIMIT_HELP = f"Refuse a file of more values than this.  [default: {DEFAULT_LIMIT:,}]"
_DELIMITERS = {",": ",", ";": ";", "|": "|", "tab": "\t", "space": " "}
_MARKS = click.Choice(list(_DELIMITERS))


def number(name: str, metavar: str, help: str, **settings: Any) -> Any:
    settings.setdefault("type", click.FloatRange(min=0))
    return click.option(name, metavar=metavar, help=help, **settings)


def levels(context: click.Context, option: click.Parameter, text: str | None) -> Any:
    """The callback of an option that takes one number, or one for each channel."""
    if text is None:
        return None
    values = [click.FloatRange(min=0)(part, option, context) for part in text.split(",")]
    return values if len(values) > 1 else values[0]


def choice(name: str, values: str, help: str | None = None) -> Any:
    """An option whose default is the first of the values, which spaces separate."""
    kind, default = click.Choice(values.split()), values.split()[0]
    return click.option(name, type=kind, default=default, show_default=True, help=help)


@dataclass(frozen=True)
class Common:
    quiet: bool
    max_size: int
    columns: str | None
    variable: str | None
    delimiter: str | None
    decimal: str | None
    markers: bool = True  # Whether a table may have columns of markers.
    nodata: float | None = None
    volume: bool | None = None  # What --volume or --pages says of a stack, if either is given.
    takes_volumes: bool = False  # Whether the command has those options.

    @property
    def progress(self) -> bool:
        return not self.quiet and sys.stderr.isatty()

    @property
    def reading(self) -> "Options":
        from sparsecode.io.signals import Options

        delimiter = self.delimiter and _DELIMITERS[self.delimiter]
        given = self.columns, self.variable, delimiter, self.decimal, self.max_size
        return Options(*given, markers=self.markers)

    def say(self, message: str) -> None:
        if not self.quiet:
            echo(message)


def common_options(command: Callable[..., None]) -> Callable[..., None]:
    """Add the shared options, and pass them as one `Common`."""

    @click.option("--columns", help="Columns to use, by name or by number from 1: a,b or 2,3.")
    @click.option(
        "--variable", help="The array to take from a .npz, .mat or FITS file with several."
    )
    @click.option("--delimiter", type=_MARKS, metavar="MARK", help="One of , ; | tab and space.")
    @click.option("--decimal", type=click.Choice([".", ","]), help="A table's decimal mark.")
    @number("--max-size", "N", _LIMIT_HELP, type=click.IntRange(min=1), default=DEFAULT_LIMIT)
    @click.option("-q", "--quiet", is_flag=True, help="Print only warnings and errors.")
    @functools.wraps(command)
    def with_common(**arguments: Any) -> None:
        names = arguments.keys() & Common.__annotations__.keys()
        given = {name: arguments.pop(name) for name in names}
        common = Common(**given, takes_volumes="volume" in given)
        if common.quiet:
            silence_compiling()
        command(common, **arguments)

    return with_common


@contextmanager
def about(path: str) -> Iterator[None]:
    """Put the file's name in front of a solver's complaint about its contents."""
    try:
        yield
    except FileError:
        raise
    except (ValueError, TypeError, MemoryError) as error:
        raise FileError(path, str(error)) from error


def cluster_options(command: Callable[..., None]) -> Callable[..., None]:
    """Add the options for large inputs, and pass them as one `Cluster`."""

    @click.option("--memory", metavar="SIZE", help="The working memory for one tile, such as 2GB.")
    @click.option("--scheduler", metavar="ADDRESS", help="Run on the Dask cluster at this address.")
    @functools.wraps(command)
    def with_cluster(memory: str | None, scheduler: str | None, **arguments: Any) -> None:
        size = None if memory is None else parse_size(memory, "--memory")
        command(cluster=Cluster(scheduler, size), **arguments)

    return with_cluster
