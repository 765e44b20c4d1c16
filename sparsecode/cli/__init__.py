"""The command line. Commands import the solvers only when they run, so `--help` is instant."""

import gc
import logging
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import click

from sparsecode import __version__
from sparsecode.cli.coding import encode
from sparsecode.cli.console import INPUT_ERRORS, complain, report
from sparsecode.cli.deblur import deblur
from sparsecode.cli.declip import declip
from sparsecode.cli.denoise import denoise
from sparsecode.cli.inpaint import inpaint
from sparsecode.cli.learn import learn
from sparsecode.cli.recover import recover
from sparsecode.cli.tv import tv
from sparsecode.runtime.interrupts import ending_tidily

# Made between collections. At Python's default, imports and a long table's rows set off thousands.
_YOUNG_OBJECTS = 200_000


@click.group(
    commands=[denoise, deblur, inpaint, declip, encode, learn, recover, tv],
    context_settings={"help_option_names": ["-h", "--help"]},
    invoke_without_command=True,
)
@click.version_option(__version__, message="sparsecode %(version)s")
@click.pass_context
def cli(context: click.Context) -> None:
    """Sparse coding for signals and images.

    \b
    Examples:
      sparsecode denoise noisy.png clean.png
      sparsecode denoise photos/ cleaned/
      sparsecode inpaint scratched.png mask.png mended.png
      sparsecode encode photo.png codes.npz
    """
    if context.invoked_subcommand is None:
        click.echo(context.get_help())


def _show_warning(message: object, *_: Any, **__: Any) -> None:
    complain("warning", message)


def run(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status. Bad input gives one line on stderr."""
    for name in ("tifffile", "imagecodecs", "nibabel"):
        logging.getLogger(name).addHandler(logging.NullHandler())
    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = _show_warning
        try:
            return cli(arguments, prog_name="sparsecode", standalone_mode=False) or 0
        except click.ClickException as error:
            complain("error", error.format_message())
            return error.exit_code
        except click.Abort:
            complain("error", "interrupted")
            return 130
        except INPUT_ERRORS as error:
            report(error)
    return 1


def main() -> None:
    gc.set_threshold(_YOUNG_OBJECTS)
    with ending_tidily():
        status = run()
    sys.exit(status)
