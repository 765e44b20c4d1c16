"""The command for compressed sensing."""

import warnings
from dataclasses import replace

import click

from sparsecode.cli.options import Common, about, common_options, number
from sparsecode.io.files import FileError, check_writable


@click.command()
@click.argument("matrix")
@click.argument("measurements")
@click.argument("target", metavar="OUT")
@number("--sigma", "S", "Allow a residual of this norm.", default=0.0)
@click.option("--nonneg", is_flag=True, help="Require x >= 0.")
@click.option("--matrix-variable", help="Like --variable, for MATRIX.")
@common_options
def recover(
    common: Common,
    matrix: str,
    measurements: str,
    target: str,
    sigma: float,
    nonneg: bool,
    matrix_variable: str | None,
) -> None:
    """Find the x of least l1 norm for which MATRIX x = MEASUREMENTS.

    Each column of MEASUREMENTS is one right-hand side, and its empty cells are left out.
    --columns and --variable apply to MEASUREMENTS.

    \b
    Examples:
      sparsecode recover A.npy b.npy x.npy
      sparsecode recover A.csv b.csv x.csv --sigma 0.1
    """
    import numpy as np

    import sparsecode as sc
    from sparsecode.cli.media import refuse_replacing
    from sparsecode.io.signals import Signals, check_suffix, read_signals, write_signals

    check_writable(target)
    check_suffix(target)
    refuse_replacing(target, matrix, measurements)
    for_matrix = replace(
        common.reading, columns=None, variable=matrix_variable, flag="--matrix-variable"
    )
    A = read_signals(matrix, for_matrix, matrix=True).values
    b = read_signals(measurements, common.reading).values
    with about(matrix):
        problem = sc.BasisPursuit(A, sigma, nonneg=nonneg)
    if not isinstance(b, np.ndarray):
        b = b.toarray()
    b = b.ravel() if b.size == A.shape[0] and max(b.shape) == b.size else b
    if len(b) != A.shape[0]:
        raise FileError(measurements, f"has {len(b)} rows, but {matrix} has {A.shape[0]}")
    with about(measurements), warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*no point meets")
        result = problem.solve(b, observed=~np.isnan(b), progress=common.progress)
    if result.status == "infeasible":
        raise FileError(measurements, "no x explains these measurements; for noise, raise --sigma")
    write_signals(target, result.x, Signals(result.x))
    common.say(
        f"{np.count_nonzero(result.x)} of {result.x.size} non-zero, "
        f"l1 norm {result.objective:.6g}, gap {result.gap:.1e}"
    )
