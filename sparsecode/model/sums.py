"""The squared norms from which every splitting of a model reports its residuals."""

from typing import NamedTuple

import numpy as np

from sparsecode.runtime.jit import Kernel, kernel
from sparsecode.runtime.numerics import Array
from sparsecode.runtime.threads import parallel_map, split


class Sums(NamedTuple):
    """Squared norms after a step, and the regulariser at z."""

    primal: float  # Of x − z.
    change: float  # Of z − (the z before).
    x: float
    z: float
    u: float
    regulariser: float = 0.0


@kernel
def _square_sums(v: Array, x: Array, z_old: Array, z: Array) -> Array:
    primal = change = xx = zz = uu = 0.0
    for i in range(len(v)):
        new = np.float64(z[i])
        primal += (x[i] - new) ** 2
        change += (z_old[i] - new) ** 2
        xx += np.float64(x[i]) ** 2
        zz += new**2
        uu += (v[i] - new) ** 2
    return np.array([primal, change, xx, zz, uu])


def square_sums(v: Array, x: Array, z_old: Array, z: Array) -> Sums:
    return Sums(*np.add.reduce(on_reals(_square_sums, (v, x, z_old, z))))


def on_reals(function: Kernel, arrays: tuple[Array, ...], *numbers: float) -> list[Array]:
    """Run an elementwise kernel over C-contiguous arrays, taking complex ones as pairs."""
    flat = [array.reshape(-1).view(array.real.dtype) for array in arrays]
    if len(tasks := split(len(flat[0]), 10)) == 1:
        return [function(*flat, *numbers)]
    return parallel_map(lambda part: function(*(each[part] for each in flat), *numbers), tasks)
