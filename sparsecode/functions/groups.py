"""Regularisers that switch whole groups of atoms on or off."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsecode.core import checks
from sparsecode.functions.forest import Forest, forest_dual_norms, forest_prox, forest_values
from sparsecode.functions.norms import Norm
from sparsecode.functions.term import Blocks, Ray, Term, WeightedL1
from sparsecode.functions.view import View
from sparsecode.runtime.numerics import Array, plain, ratios
from sparsecode.runtime.threads import parallel_map, split

_WORK = 100  # For each coefficient, in multiply-adds.


class GroupNorm(Term):
    """λ times the norm of a forest, along the atoms."""

    def __init__(self, forest: Forest, lam: float) -> None:
        self.forest, self.lam = forest, lam
        self.ungrouped = forest.group_of == len(forest.parents)
        self.leaves_free = bool(self.ungrouped.any()) and not forest.l1

    @cached_property
    def blocks(self) -> Blocks | None:
        """An atom that is in no group becomes a block of its own."""
        group_of, parents, weights, l1 = self.forest
        if (parents < len(parents)).any():
            return None
        block_of, cuts = group_of.astype(np.intp), np.zeros(len(parents) + self.ungrouped.sum())
        block_of[self.ungrouped] = np.arange(len(parents), len(cuts))
        cuts[: len(parents)] = self.lam * weights
        used, block_of = np.unique(block_of, return_inverse=True)
        plain_part = WeightedL1(np.ones((1, len(block_of))), self.lam * l1)
        return Blocks(plain_part, cuts=cuts[used], block_of=block_of)

    def take(self, signals: slice | Array) -> Term:
        return self

    def _by_rows(self, function: Callable[..., None], x: Array, out: Array, *step: float) -> Array:
        rows = plain(x).reshape(-1, x.shape[-1])
        outs = out.reshape(rows.shape) if step else out.ravel()
        tasks = split(len(rows), _WORK * rows.shape[1])
        parallel_map(lambda part: function(self.forest, rows[part], *step, outs[part]), tasks)
        return out

    def values(self, x: Array) -> Array:
        by_position = self._by_rows(forest_values, x, np.empty(x.shape[:-1]))
        return self.lam * by_position.reshape(len(x), -1).sum(1)

    def prox(self, v: Array, step: float) -> Array:
        return self._by_rows(forest_prox, v, np.empty(v.shape, v.dtype), float(self.lam * step))

    def dual_norms(self, c: Array) -> Array:
        grouped = self._by_rows(forest_dual_norms, c, np.empty(c.shape[:-1]))
        others = ratios(np.abs(c[..., self.ungrouped]).max(-1, initial=0), self.forest.l1)
        return np.maximum(grouped, others).reshape(len(c), -1).max(1) / self.lam

    def rays(self, y: Array) -> list[Ray]:
        return [Ray(limit=ratios(1.0, self.dual_norms(y)))]

    def free_part(self, c: Array) -> Array:
        return np.where(self.ungrouped & self.leaves_free, c, 0)

    def stiffness(self, size: float, shape: tuple[int, ...]) -> float:
        return self.value(np.ones((1, shape[-1]))) / (2 * size * shape[-1])


def _depths(parents: Array) -> Array:
    """Each round doubles how far up a node looks, so that a long chain takes few rounds."""
    depths, ancestors = (parents >= 0).astype(np.intp), parents
    for _ in range(len(parents).bit_length()):
        climbing = ancestors >= 0
        depths = depths + np.where(climbing, depths[ancestors], 0)
        ancestors = np.where(climbing, ancestors[ancestors], -1)
    if len(looped := ancestors[ancestors >= 0]):
        raise ValueError(f"parents has a cycle: node {looped.min()} is its own ancestor")
    return depths


def _forest(group_of: Array, parents: Array, weights: Array, l1: float) -> Forest:
    """From groups in any order, where −1 is no parent. Those without a weight are dissolved."""
    order = np.argsort(-_depths(parents), kind="stable")
    kept = order[weights[order] > 0]
    renamed = np.full(len(parents) + 1, len(kept), np.uintp)
    renamed[kept] = np.arange(len(kept))
    for group in order[weights[order] == 0][::-1]:
        renamed[group] = renamed[parents[group]]
    return Forest(renamed[group_of], renamed[parents[kept]], weights[kept], l1)


def _whole_numbers(values: Any, name: str) -> Array:
    numbers = checks.array(values, name, ndim=[1])
    if (numbers % 1).any():
        raise ValueError(f"{name} must be whole numbers, got {numbers[numbers % 1 != 0][0]}")
    return numbers.astype(np.intp)


class _Groups(Norm):
    _treats_signals_apart = True

    def __init__(self, group_of: Array, parents: Array, weights: Any, l1: float, name: str) -> None:
        weights = checks.weights(1.0 if weights is None else weights, "weights", parents.shape)
        self._forest = _forest(group_of, parents, weights.astype(float), checks.at_least(l1, "l1"))
        self._name = name  # Of the argument that has an entry for each atom.

    def _arguments(self) -> dict[str, Any]:
        """Atoms that are in no group become a last one, which has no weight."""
        labels, parents, weights, l1 = self._forest
        parents = np.where(parents == len(parents), -1, parents.astype(np.intp))
        if (labels == len(parents)).any():
            parents, weights = np.append(parents, -1), np.append(weights, 0)
        return {"labels": labels, "parents": parents, "weights": weights, "l1": l1}

    def _misfit(self, found: str) -> ValueError:
        count = len(self._forest.group_of)
        return ValueError(f"{self._name} has {count} entries, one for each atom, but {found}")

    def _axis(self, x: Array) -> int:
        """Outside a problem: a matrix's codes have the atoms first, and convolutional ones last."""
        for axis in (0, -1) if np.ndim(x) == 2 else (-1,):
            if np.shape(x)[axis] == len(self._forest.group_of):
                return axis
        raise self._misfit(f"x has shape {np.shape(x)}")

    def _rows(self, x: Array) -> Array:
        return np.moveaxis(checks.floats(x), self._axis(x), -1)[None]

    def value(self, x: Array) -> float:
        return GroupNorm(self._forest, 1.0).value(self._rows(x))

    def prox(self, v: Array, step: float) -> Array:
        shrunk = GroupNorm(self._forest, 1.0).prox(self._rows(v), step)
        return np.moveaxis(shrunk[0], -1, self._axis(v))

    def _dual_norm(self, y: Array) -> float:
        return float(GroupNorm(self._forest, 1.0).dual_norms(self._rows(y))[0])

    def _check_atoms(self, n_atoms: int) -> None:
        if n_atoms != len(self._forest.group_of):
            raise self._misfit(f"there are {n_atoms} atoms")

    def _as_regulariser(self, view: View, lam: float) -> Term:
        return GroupNorm(self._forest, lam) if lam else WeightedL1(view.spread(1.0, "lam"), 0.0)


class GroupL2(_Groups):
    """The group lasso: Σ_g w_g ‖x_g‖₂ + l1 · ‖x‖₁, over disjoint groups of atoms.

    The atoms of a group are used together or not at all. In `MMVBPDN` each column has its own
    groups, and in `ConvBPDN` each position does.

    Parameters
    ----------
    labels : array_like, shape (M,)
        The group of each atom, as whole numbers or as strings.
    weights : array_like, optional
        One for each group, in the order of the sorted labels; by default 1. A zero leaves the
        group unpenalised. For groups of unequal size, the square root of the size is usual.
    l1 : float
        Makes the codes sparse within a group too: the sparse-group lasso.

    References
    ----------
    Yuan and Lin (2006). Simon, Friedman, Hastie and Tibshirani (2013).

    Examples
    --------
    >>> import numpy as np, sparsecode as sc
    >>> groups = sc.functions.GroupL2([0, 0, 1, 1])
    >>> sc.BPDN(np.eye(4), 1.0, regulariser=groups).solve([3, 4, 0.5, 0.5]).x.round(3).tolist()
    [2.4, 3.2, 0.0, 0.0]
    """

    def __init__(
        self, labels: ArrayLike, weights: ArrayLike | None = None, *, l1: float = 0.0
    ) -> None:
        is_text = np.ndim(np.array(labels, object)) == 1 and all(
            isinstance(label, str) for label in np.array(labels, object)
        )
        given = np.asarray(labels) if is_text else _whole_numbers(labels, "labels")
        names, group_of = np.unique(given, return_inverse=True)
        super().__init__(group_of, np.full(len(names), -1), weights, l1, "labels")


class TreeL2(_Groups):
    """Tree-structured groups: Σ_n w_n ‖x on node n and all below it‖₂ + l1 · ‖x‖₁.

    An atom is used only if those above it are, as a fine wavelet needs the coarse ones.

    Parameters
    ----------
    parents : array_like of int
        The parent of each node, or −1 for a root. There may be several trees.
    weights : array_like, optional
        One for each node; by default 1.
    labels : array_like of int, shape (M,), optional
        The node of each atom. By default, atom i is node i.
    l1 : float
        The weight of a further ℓ1 norm.

    References
    ----------
    Jenatton, Mairal, Obozinski and Bach (2011).

    Examples
    --------
    >>> import numpy as np, sparsecode as sc
    >>> tree = sc.functions.TreeL2([-1, 0, 0])
    >>> tree.prox(np.array([3.0, 5.0, 0.5]), 1.0).round(3).tolist()
    [2.4, 3.2, 0.0]
    """

    def __init__(
        self,
        parents: ArrayLike,
        weights: ArrayLike | None = None,
        *,
        labels: ArrayLike | None = None,
        l1: float = 0.0,
    ) -> None:
        above = _whole_numbers(parents, "parents")
        nodes = np.arange(len(above)) if labels is None else _whole_numbers(labels, "labels")
        for name, values, least in [("parents", above, -1), ("labels", nodes, 0)]:
            if len(wrong := values[(values < least) | (values >= len(above))]):
                wanted = f"between {least} and {len(above) - 1}, the last node"
                raise ValueError(f"{name} must lie {wanted}, got {wrong[0]}")
        super().__init__(nodes, above, weights, l1, "parents" if labels is None else "labels")
