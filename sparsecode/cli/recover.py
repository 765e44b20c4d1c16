"""The command for compressed sensing."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import click

from sparsecode.cli.options import Common, about, common_options, number
from sparsecode.io.files import FileError, check_writable


def _sides(context: click.Context, option: click.Parameter, text: str | None) -> Any:
    return text and tuple(click.IntRange(min=1)(part, option, context) for part in text.split(","))


def _read_system(common: Common, matrix: str, measurements: str, variable: str | None) -> Any:
    import numpy as np

    from sparsecode.io.signals import read_signals

    for_matrix = replace(common.reading, columns=None, variable=variable, flag="--matrix-variable")
    A = read_signals(matrix, for_matrix, matrix=True).values
    b = read_signals(measurements, replace(common.reading, markers=False)).values
    if A.ndim != 2:
        raise FileError(matrix, f"must hold a matrix, got shape {A.shape}; for coils, see --maps")
    if not isinstance(b, np.ndarray):
        b = b.toarray()
    b = b.ravel() if b.size == A.shape[0] and max(b.shape) == b.size else b
    if len(b) != A.shape[0]:
        raise FileError(measurements, f"has {len(b)} rows, but {matrix} has {A.shape[0]}")
    return A, b


def _pursue(common: Common, paths: Sequence[str], A: Any, b: Any, **model: Any) -> None:
    import numpy as np

    import sparsecode as sc
    from sparsecode.cli.backups import safeguarded
    from sparsecode.io.signals import Signals, write_signals

    matrix, measurements, target = paths
    with about(matrix):
        problem = sc.BasisPursuit(A, **model)
    with about(measurements), warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*no point meets")
        result = problem.solve(b, observed=~np.isnan(b), progress=common.progress)
    if result.status == "infeasible":
        raise FileError(measurements, "no x explains these measurements; for noise, raise --sigma")
    with safeguarded(target, matrix, measurements):
        write_signals(target, result.x, Signals(result.x))
    common.say(
        f"{np.count_nonzero(result.x)} of {result.x.size} non-zero, "
        f"l1 norm {result.objective:.6g}, gap {result.gap:.1e}"
    )


def _check_usage(paths: Sequence[str], sigma: float, flags: dict[str, Any]) -> None:
    given = [f"--{name}" for name, value in flags.items() if value is not None]
    if len(paths) != (2 if "--maps" in given else 3):
        raise click.UsageError("give MATRIX MEASUREMENTS OUT, or KSPACE OUT with --maps")
    kinds = {"--maps", "--shape"}.intersection(given)
    if len(kinds) > 1 or ("--centred" in given and "--maps" not in given):
        raise click.UsageError("--centred goes with --maps, and --shape with a matrix")
    if given and not kinds:
        raise click.UsageError(f"{given[0]} is for an image; give --shape or --maps")
    if kinds and sigma:
        raise click.UsageError("for an image, give the noise in each measurement as --noise")
    if {"--lam", "--noise"} <= set(given):
        raise click.UsageError("--noise only serves to choose --lam; give one of the two")
    if "--loss" in given and ("--noise" in given or flags["prior"] == "patches"):
        raise click.UsageError("--loss excludes --noise and --prior patches")


@click.command()
@click.argument("paths", nargs=-1, required=True, metavar="[MATRIX] MEASUREMENTS OUT")
@number("--sigma", "S", "Allow a residual of this norm.", default=0.0)
@click.option("--nonneg", is_flag=True, help="Require x >= 0.")
@click.option("--maps", metavar="FILE", help="Coil maps for k-space; - for a single coil.")
@click.option("--shape", callback=_sides, metavar="H,W", help="Take x for an image of this shape.")
@click.option(
    "--prior",
    type=click.Choice(["wavelet", "tv", "patches", "l1"]),
    help="l1 is for a few bright points.  [default: wavelet]",
)
@click.option(
    "--loss",
    type=click.Choice(["l1", "poisson"]),
    help="For outliers, or for counts. By default the misfit is squared.",
)
@number(
    "--lam",
    "L",
    "The prior's weight; by default it is chosen.",
    type=click.FloatRange(min=0, min_open=True),
)
@number("--noise", "S", "The deviation of the noise in a measurement, if you know it.")
@click.option("--real", is_flag=True, default=None, help="Require a real image.")
@click.option(
    "--centred/--uncentred",
    default=None,
    help="Whether frequency zero lies in the middle of k-space; by default it is detected.",
)
@click.option("--matrix-variable", help="Like --variable, for MATRIX or the maps.")
@common_options
def recover(
    common: Common,
    paths: Sequence[str],
    sigma: float,
    nonneg: bool,
    matrix_variable: str | None,
    **flags: Any,
) -> None:
    """Find the x of least l1 norm for which MATRIX x = MEASUREMENTS, or an image.

    Each column of MEASUREMENTS is one right-hand side, and its empty cells are left out.
    --columns and --variable apply to MEASUREMENTS.

    With --shape, x is an image under a prior. With --maps there is no MATRIX: MEASUREMENTS is MRI
    k-space, with its coils on the first or the last axis and zeros where it was not measured. A
    picture as OUT gets the magnitude.

    \b
    Examples:
      sparsecode recover A.npy b.npy x.npy
      sparsecode recover A.csv b.csv x.csv --sigma 0.1
      sparsecode recover A.npy b.npy x.png --shape 64,64 --prior tv
      sparsecode recover kspace.npy brain.png --maps maps.npy
    """
    _check_usage(paths, sigma, flags)

    from sparsecode.cli import imaging
    from sparsecode.cli.backups import safeguarded
    from sparsecode.cli.paths import refuse_replacing
    from sparsecode.io.signals import check_suffix

    (*sources, target), maps, shape = paths, flags["maps"], flags["shape"]
    check_writable(target)
    refuse_replacing(target, *sources, *[maps] * (maps is not None))
    if maps is not None:
        A, b, seen = imaging.read_kspace(
            common, sources[0], maps, matrix_variable, flags["centred"]
        )
        shape = seen.shape
    else:
        if not shape:
            check_suffix(target)
        A, b = _read_system(common, sources[0], sources[1], matrix_variable)
    if not shape:
        _pursue(common, paths, A, b, sigma=sigma, nonneg=nonneg)
        return
    real = nonneg or bool(flags["real"])
    imaging.check_target(target, shape, "c" in (A.dtype.kind, b.dtype.kind) and not real)
    model = {name: flags[name] for name in ("prior", "loss", "lam")} | {"sigma": flags["noise"]}
    with about(sources[-1]):
        x = imaging.recover_image(common, A, b, shape, nonneg=nonneg, real=real, **model)
    with safeguarded(target, *sources):
        imaging.write_image(target, x if maps is None else x * seen)
    common.say(f"wrote {target}")
