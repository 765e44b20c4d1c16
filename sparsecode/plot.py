"""Figures of dictionaries, codes and runs. Needs the extra ``sparsecode[plot]``.

Each function returns a Matplotlib figure, made through pyplot so that ``plt.show()`` shows it.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsecode.core import checks
from sparsecode.core.arrays import Array, ratios
from sparsecode.core.result import Result
from sparsecode.dictionaries.stored import DictionaryLike, as_dictionary
from sparsecode.learn.trainer import Learned

try:
    import matplotlib.pyplot as plt
    from matplotlib.figure import Figure
except ImportError as error:
    raise ImportError("figures need Matplotlib; install sparsecode[plot]") from error

__all__ = ["atoms", "coefficient_maps", "comparison", "convergence"]

_PANELS = ("residual", "gap", "change", "violation"), ("rho",), ("objective", "envelope")
_subplots: Any = partial(plt.subplots, squeeze=False, layout="constrained")


def _grid(count: int, side: float) -> tuple[Figure, list[Any]]:
    columns = math.ceil(math.sqrt(count))
    rows = math.ceil(count / columns)
    figure, axes = _subplots(rows, columns, figsize=(side * columns, side * rows))
    for ax in axes.flat:
        ax.set_axis_off()
    return figure, list(axes.flat[:count])


def _mosaic(tiles: Array) -> Array:
    """(count, h, w, C) in [0, 1], laid out in a square with white lines between."""
    columns = math.ceil(math.sqrt(len(tiles)))
    padded = np.pad(tiles, [(0, -len(tiles) % columns), (0, 1), (0, 1), (0, 0)], constant_values=1)
    rows = padded.reshape(-1, columns, *padded.shape[1:]).swapaxes(1, 2)
    return rows.reshape(len(rows) * padded.shape[1], -1, tiles.shape[-1])[:-1, :-1]


def atoms(dictionary: DictionaryLike, shape: Sequence[int] | None = None) -> Figure:
    """Draw a mosaic of a dictionary's atoms, each scaled to its own peak.

    `shape` is that of one atom, such as (8, 8) or (8, 8, 3), where the dictionary does not say.
    A bare matrix's columns are drawn as square patches if they can be, and otherwise as curves.
    """
    found = as_dictionary(dictionary)
    values, side = np.moveaxis(np.asarray(found).real, -1, 0), math.isqrt(len(found))
    if shape is None and found.extent:
        channels = values[0].size // math.prod(found.extent)
        shape = (*found.extent, channels) if len(found.extent) == 2 else (len(found),)
    elif shape is None:
        shape = (side, side) if found.ndim == 2 and side**2 == len(found) else values.shape[1:]
    if values[0].size % math.prod(shape) or tuple(shape[2:]) not in ((), (1,), (3,)):
        raise ValueError(f"shape {shape} must fit 1-D, grey or RGB atoms of {values.shape[1:]}")
    if len(shape) == 1:
        figure, axes = _grid(len(values), 1.2)
        for ax, curve in zip(axes, values, strict=True):
            ax.plot(curve.reshape(shape[0], -1))
        return figure
    tiles = values.reshape(len(values), *shape[:2], -1)
    figure, (ax,) = _grid(1, 6)
    picture = _mosaic(0.5 + 0.5 * ratios(tiles, np.abs(tiles).max((1, 2, 3), keepdims=True)))
    ax.imshow(picture, cmap="gray", vmin=0, vmax=1, interpolation="nearest")
    return figure


def coefficient_maps(x: Result | ArrayLike, count: int = 9) -> Figure:
    """Draw the `count` strongest maps of one signal's codes, of shape (n, M) or (H, W, M)."""
    codes = checks.array(x.x if isinstance(x, Result) else x, "x", ndim=(2, 3))
    strength = np.abs(codes).reshape(-1, codes.shape[-1]).sum(0)
    strongest = np.argsort(-strength)[: checks.count(count, "count")]
    figure, axes = _grid(len(strongest), 2.8)
    limit = np.quantile(np.abs(codes[codes != 0]), 0.8) if codes.any() else 1
    for ax, m in zip(axes, strongest, strict=True):
        if codes.ndim == 2:
            ax.plot(codes[:, m], linewidth=0.8)
        else:
            ax.imshow(codes[..., m], cmap="seismic", vmin=-limit, vmax=limit)
        ax.set_title(f"filter {m}: {np.count_nonzero(codes[..., m])} non-zero", fontsize=9)
    return figure


def convergence(result: Result | Learned) -> Figure:
    """Draw the history of a `Result` or a `Learned`: residuals, ρ and objective, as it has them."""
    history = {name: row for name, row in result.history.items() if not np.isnan(row).all()}
    groups = [[name for name in history if name.endswith(endings)] for endings in _PANELS]
    groups = [names for names in groups if names]
    figure, axes = _subplots(1, len(groups), figsize=(4 * len(groups), 3.2))
    for ax, names in zip(axes.flat, groups, strict=True):
        for name in names:
            ax.plot(np.arange(len(history[name])) + 1, history[name], label=name.replace("_", " "))
        logarithmic = "objective" not in names and any((history[name] > 0).any() for name in names)
        ax.set(xlabel="iteration", yscale="log" if logarithmic else "linear")
        ax.legend()
    return figure


def comparison(before: ArrayLike, after: ArrayLike) -> Figure:
    """Draw an image or a 1-D signal before and after, on one scale."""
    pair = {"before": checks.numeric(before, "before"), "after": checks.array(after, "after")}
    low, high = pair["after"].min(), pair["after"].max()
    figure, axes = _subplots(1, 2, figsize=(10, 5), sharex=True, sharey=True)
    for ax, (title, values) in zip(axes.flat, pair.items(), strict=True):
        ax.set_title(title)
        if values.ndim == 1:
            ax.plot(values, linewidth=0.8)
            continue
        ax.imshow(((values - low) / (high - low or 1)).clip(0, 1), cmap="gray", vmin=0, vmax=1)
        ax.set_axis_off()
    return figure
