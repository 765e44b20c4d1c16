"""Figures of dictionaries, codes and runs. Needs the extra ``sparsecode[plot]``.

Each function returns a Matplotlib figure, made through pyplot so that ``plt.show()`` shows it.
Given `ax`, it draws there instead, and returns the figure of that.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import partial
from itertools import cycle
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsecode.core import checks
from sparsecode.core.result import Result
from sparsecode.dictionaries.stored import DictionaryLike, as_dictionary
from sparsecode.learn.trainer import Learned
from sparsecode.model.held_out import LamChoice
from sparsecode.runtime.numerics import Array, ratios

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogLocator, NullFormatter
except ImportError as error:
    raise ImportError("figures need Matplotlib; install sparsecode[plot]") from error

__all__ = ["atoms", "coefficient_maps", "comparison", "convergence", "lam_choice"]

_PANELS = ("residual", "gap", "change", "violation"), ("rho",), ("objective", "envelope")
_subplots: Any = partial(plt.subplots, squeeze=False, layout="constrained")


def _grid(count: int, side: float) -> tuple[Figure, list[Any]]:
    columns = math.ceil(math.sqrt(count))
    rows = math.ceil(count / columns)
    figure, axes = _subplots(rows, columns, figsize=(side * columns, side * rows))
    for ax in axes.flat:
        ax.set_axis_off()
    return figure, list(axes.flat[:count])


def _panels(ax: Axes | Sequence[Axes] | None, count: int, **options: Any) -> list[Any]:
    """The axes that were given, or else a row of new ones."""
    return list(_subplots(1, count, **options)[1].flat if ax is None else np.ravel(np.array(ax)))


def _stacked(ax: Any, curves: Array) -> None:
    """Curves (count, n, C), each scaled to its own peak, one under another."""
    for row, curve in enumerate(curves):
        ax.plot(0.45 * ratios(curve, np.abs(curve).max()) - row, linewidth=0.8)
    ax.set_yticks([])


def _mosaic(tiles: Array) -> Array:
    """(count, h, w, C) in [0, 1], laid out in a square with white lines between."""
    columns = math.ceil(math.sqrt(len(tiles)))
    padded = np.pad(tiles, [(0, -len(tiles) % columns), (0, 1), (0, 1), (0, 0)], constant_values=1)
    rows = padded.reshape(-1, columns, *padded.shape[1:]).swapaxes(1, 2)
    return rows.reshape(len(rows) * padded.shape[1], -1, tiles.shape[-1])[:-1, :-1]


def atoms(
    dictionary: DictionaryLike, shape: Sequence[int] | None = None, *, ax: Axes | None = None
) -> Figure:
    """Draw a mosaic of a dictionary's atoms, each scaled to its own peak.

    Parameters
    ----------
    dictionary : str, path, Learned or array_like
        The atoms, or the name of a bundled dictionary or of a file.
    shape : sequence of int, optional
        That of one atom, such as (8, 8) or (8, 8, 3), where the dictionary does not say. A bare
        matrix's columns are drawn as square patches if they can be, and otherwise as curves.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Figure

    Examples
    --------
    >>> from sparsecode import plot
    >>> figure = plot.atoms("conv-8x8x64")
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
    if len(shape) == 1 and ax is None:
        figure, axes = _grid(len(values), 1.2)
        for panel, curve in zip(axes, values, strict=True):
            panel.plot(curve.reshape(shape[0], -1))
        return figure
    (panel,) = _panels(ax, 1, figsize=(6, 6))
    if len(shape) == 1:
        _stacked(panel, values.reshape(len(values), shape[0], -1))
        return panel.figure
    tiles = values.reshape(len(values), *shape[:2], -1)
    picture = _mosaic(0.5 + 0.5 * ratios(tiles, np.abs(tiles).max((1, 2, 3), keepdims=True)))
    panel.imshow(picture, cmap="gray", vmin=0, vmax=1, interpolation="nearest")
    panel.set_axis_off()
    return panel.figure


def coefficient_maps(x: Result | ArrayLike, count: int = 9, *, ax: Axes | None = None) -> Figure:
    """Draw the strongest maps of one signal's convolutional codes.

    Parameters
    ----------
    x : Result or array_like of shape (n, M) or (H, W, M)
        The codes.
    count : int
        How many maps to draw.
    ax : Axes, optional
        Where to draw them all, without titles.

    Returns
    -------
    Figure

    Examples
    --------
    >>> import numpy as np, sparsecode as sc, sparsecode.plot
    >>> result = sc.ConvBPDN(sc.dct_filters(), 0.1).solve(np.eye(16))
    >>> figure = sc.plot.coefficient_maps(result, count=4)
    """
    codes = checks.array(x.x if isinstance(x, Result) else x, "x", ndim=(2, 3))
    strength = np.abs(codes).reshape(-1, codes.shape[-1]).sum(0)
    strongest = np.argsort(-strength)[: checks.count(count, "count")]
    limit = np.quantile(np.abs(codes[codes != 0]), 0.8) if codes.any() else 1
    if ax is not None:
        (panel,), maps = _panels(ax, 1), np.moveaxis(codes[..., strongest], -1, 0)[..., None]
        if codes.ndim == 2:
            _stacked(panel, maps)
        else:
            panel.imshow(_mosaic(0.5 + maps / (2 * limit)), cmap="seismic", vmin=0, vmax=1)
            panel.set_axis_off()
        return panel.figure
    figure, axes = _grid(len(strongest), 2.8)
    for panel, m in zip(axes, strongest, strict=True):
        if codes.ndim == 2:
            panel.plot(codes[:, m], linewidth=0.8)
        else:
            panel.imshow(codes[..., m], cmap="seismic", vmin=-limit, vmax=limit)
        panel.set_title(f"filter {m}: {np.count_nonzero(codes[..., m])} non-zero", fontsize=9)
    return figure


def _histories(runs: Any) -> dict[str, dict[str, Array]]:
    """Each run's history, under its label."""
    if isinstance(runs, Result | Learned):
        runs = {"": runs}
    elif not isinstance(runs, Mapping):
        runs = {f"run {number}": run for number, run in enumerate(runs, 1)}
    if not runs or not all(isinstance(run, Result | Learned) for run in runs.values()):
        raise TypeError("result must be a Result or a Learned, or a list or a dict of them")
    return {
        str(label): {name: row for name, row in run.history.items() if not np.isnan(row).all()}
        for label, run in runs.items()
    }


def convergence(
    result: Result | Learned | Sequence[Result | Learned] | Mapping[str, Result | Learned],
    *,
    ax: Axes | Sequence[Axes] | None = None,
) -> Figure:
    """Draw the course of one run, or compare several: the residuals, ρ and the objective.

    Parameters
    ----------
    result : Result or Learned, or a list or a dict of them
        Each run gets a colour. The keys of a dict label them.
    ax : Axes or sequence of Axes, optional
        Where to draw. With fewer axes than panels, the first panels are drawn.

    Returns
    -------
    Figure

    Examples
    --------
    >>> import numpy as np, sparsecode as sc, sparsecode.plot
    >>> D = np.random.default_rng(0).standard_normal((20, 50))
    >>> runs = {m: sc.BPDN(D, 1, method=m).solve(D[:, 0]) for m in ("admm", "proximal_gradient")}
    >>> figure = sc.plot.convergence(runs)
    """
    histories = _histories(result)
    known = dict.fromkeys(name for history in histories.values() for name in history)
    groups = [[name for name in known if name.endswith(endings)] for endings in _PANELS]
    groups = [names for names in groups if names]
    axes = _panels(ax, len(groups), figsize=(4 * len(groups), 3.2))
    for panel, names in zip(axes, groups, strict=False):
        for number, (label, history) in enumerate(histories.items()):
            own = [name for name in names if name in history]
            for name, dashes in zip(own, cycle(["-", "--", ":", "-."])):
                style = {"color": f"C{number}", "linestyle": dashes} if len(histories) > 1 else {}
                text = ", ".join(filter(None, [label, name.replace("_", " ")]))
                panel.plot(np.arange(len(history[name])) + 1, history[name], label=text, **style)
        positive = any((line.get_ydata() > 0).any() for line in panel.lines)
        scale = "log" if positive and "objective" not in names else "linear"
        panel.set(xlabel="iteration", yscale=scale)
        panel.legend(fontsize="small")
    return axes[0].figure


def comparison(
    before: ArrayLike, after: ArrayLike, *, ax: Axes | Sequence[Axes] | None = None
) -> Figure:
    """Draw an image or a 1-D signal before and after, on one scale.

    Parameters
    ----------
    before, after : array_like of shape (n,), (H, W) or (H, W, 3)
        The two to compare.
    ax : Axes or pair of Axes, optional
        Where to draw. In a single one, images stand side by side, and signals overlap.

    Returns
    -------
    Figure

    Examples
    --------
    >>> import numpy as np, sparsecode as sc, sparsecode.plot
    >>> noisy = np.repeat([0, 5], 50) + np.random.default_rng(0).normal(size=100)
    >>> figure = sc.plot.comparison(noisy, sc.TV1D(5).solve(noisy).x)
    """
    pair = {"before": checks.numeric(before, "before"), "after": checks.array(after, "after")}
    low, high = pair["after"].min(), pair["after"].max()
    axes = _panels(ax, 2, figsize=(10, 5), sharex=True, sharey=True)
    if len(axes) == 1:
        join = np.column_stack if pair["after"].ndim == 1 else np.hstack
        pair = {"before and after": join(list(pair.values()))}
    for panel, (title, values) in zip(axes, pair.items(), strict=False):
        panel.set_title(title)
        if np.ndim(after) == 1:
            panel.plot(values, linewidth=0.8)
            continue
        panel.imshow(((values - low) / (high - low or 1)).clip(0, 1), cmap="gray", vmin=0, vmax=1)
        panel.set_axis_off()
    return axes[0].figure


def lam_choice(choice: LamChoice, *, ax: Axes | None = None) -> Figure:
    """Draw the held-out error against λ, and mark the λ that `choose_lam` chose.

    Parameters
    ----------
    choice : LamChoice
        What `choose_lam` returned.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Figure

    Examples
    --------
    >>> import numpy as np, sparsecode as sc, sparsecode.plot
    >>> noisy = np.repeat([0, 5], 50) + np.random.default_rng(0).normal(size=100)
    >>> figure = sc.plot.lam_choice(sc.choose_lam(sc.TV1D(), noisy))
    """
    (panel,), order = _panels(ax, 1, figsize=(5, 3.4)), np.argsort(choice.lams)
    panel.plot(choice.lams[order], choice.errors[order], ".-")
    panel.axvline(choice.lam, color="black", linestyle="--", label=f"λ = {choice.lam:.3g}")
    panel.set(xlabel="λ", ylabel="error on held-out samples", xscale="log")
    panel.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
    panel.xaxis.set_major_formatter("{x:g}")
    panel.xaxis.set_minor_formatter(NullFormatter())
    panel.legend()
    return panel.figure
