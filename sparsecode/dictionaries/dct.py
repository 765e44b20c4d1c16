"""Overcomplete discrete cosine dictionaries."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from sparsecode.core import checks
from sparsecode.runtime.numerics import Array


def _cosines(length: int, count: int) -> Array:
    """(length, count): the constant, then zero-mean cosines of rising frequency."""
    waves = np.cos(np.pi * np.outer(np.arange(length) + 0.5, np.arange(count)) / count)
    waves[:, 1:] -= waves[:, 1:].mean(0)
    return waves / np.linalg.norm(waves, axis=0)


def dct_filters(shape: Sequence[int] = (8, 8), n_filters: int | None = None) -> Array:
    """Return separable cosine filters of unit norm, with shape ``(*shape, n_filters)``.

    By default there is one filter for each sample, and they form the orthonormal DCT-II basis.
    More filters sample the frequencies more finely; fewer keep the lowest.

    Parameters
    ----------
    shape : sequence of int
        The shape of one atom.
    n_filters : int, optional
        How many to make.

    Returns
    -------
    ndarray, shape (*shape, n_filters)

    Examples
    --------
    >>> import sparsecode as sc
    >>> sc.dct_filters((8, 8), 100).shape
    (8, 8, 100)
    """
    extent = checks.window(shape, "shape")
    size = math.prod(extent)
    count = size if n_filters is None else checks.count(n_filters, "n_filters")
    long_axes = sum(length > 1 for length in extent)
    if not long_axes and count > 1:
        raise ValueError(f"shape {extent} has one sample, so it has one atom, not {count}")
    density = max(count / size, 1) ** (1 / max(long_axes, 1))
    counts = [math.ceil(length * density - 1e-9) if length > 1 else 1 for length in extent]
    atoms: Array = np.ones((1, 1))
    for length, each in zip(extent, counts, strict=True):
        atoms = np.kron(atoms, _cosines(length, each))
    frequency = sum((at / n) ** 2 for at, n in zip(np.indices(counts), counts, strict=True))
    lowest = np.sort(np.argsort(np.ravel(frequency), kind="stable")[:count])
    return atoms[:, lowest].reshape(*extent, count)


def dct_dictionary(shape: Sequence[int] = (8, 8), n_atoms: int | None = None) -> Array:
    """Return `dct_filters` as a matrix (N, n_atoms) for flattened patches of this shape.

    Parameters
    ----------
    shape : sequence of int
        The shape of one atom.
    n_atoms : int, optional
        By default one for each sample.

    Returns
    -------
    ndarray, shape (N, n_atoms)

    Examples
    --------
    >>> import sparsecode as sc
    >>> sc.dct_dictionary((8, 8), 100).shape
    (64, 100)
    """
    filters = dct_filters(shape, None if n_atoms is None else checks.count(n_atoms, "n_atoms"))
    return filters.reshape(-1, filters.shape[-1])
