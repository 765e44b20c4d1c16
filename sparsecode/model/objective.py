"""The arguments that describe a sparse coding model, checked once."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsecode.core import checks
from sparsecode.core.arrays import Array
from sparsecode.functions.losses import Absolute, Ball, Squares
from sparsecode.functions.sparsity import Regulariser


@dataclass(frozen=True)
class Terms:
    lam: float
    weights: Array | None = None
    nonneg: bool = False
    l2: float = 0.0
    joint: float = 0.0
    sigma: Array | None = None
    radius: Array | None = None
    fidelity: str = "l2"

    @classmethod
    def read(
        cls,
        lam: Any,
        *,
        weights: Any = None,
        nonneg: Any = False,
        l2: Any = 0.0,
        joint: Any = 0.0,
        sigma: Any = None,
        radius: Any = None,
        fidelity: Any = "l2",
    ) -> "Terms":
        if lam is None and sigma is None and radius is None:
            raise TypeError("lam is required, unless a bound such as sigma takes its place")
        if radius is not None and (lam is not None or sigma is not None or joint):
            raise ValueError("radius bounds the ℓ1 norm, so it excludes lam, sigma and joint")
        if checks.choice(fidelity, "fidelity", ("l2", "l1")) == "l1" and sigma is not None:
            raise ValueError("sigma bounds the ℓ2 norm of the residual; it excludes fidelity='l1'")
        terms = cls(
            1.0 if lam is None else checks.at_least(lam, "lam"),
            None if weights is None else checks.weights(weights, "weights").astype(np.float64),
            checks.flag(nonneg, "nonneg"),
            checks.at_least(l2, "l2"),
            checks.at_least(joint, "joint"),
            None if sigma is None else checks.weights(sigma, "sigma").astype(np.float64),
            None if radius is None else checks.weights(radius, "radius").astype(np.float64),
            fidelity,
        )
        if sigma is not None and not (terms.lam or terms.l2 or terms.joint):
            raise ValueError("with sigma there must be something to minimise, but lam is 0")
        return terms

    def data_term(self, signal: Array, known: Array | None, batch: tuple[int, ...]) -> Squares:
        """The term for signals (B, N), which the user sees as a batch of shape `batch`."""
        if known is not None:
            known = known.astype(signal.real.dtype, copy=False)
        if self.sigma is not None:
            return Ball(signal, known, sigma=checks.weights(self.sigma, "sigma", batch).ravel())
        return (Absolute if self.fidelity == "l1" else Squares)(signal, known)

    def sparsity_term(
        self, weights: Array | None, n_atoms: int, batch: tuple[int, ...]
    ) -> Regulariser:
        """The term with `weights` already broadcast and in the order (*batch, *positions, M)."""
        if weights is None:
            weights = np.ones((1, 1, n_atoms))
        else:
            repeated = [
                step == 0 or n == 1 for step, n in zip(weights.strides, weights.shape, strict=True)
            ]
            if all(repeated[:-1]):
                weights = weights[(0,) * (weights.ndim - 1)].reshape(1, 1, n_atoms)
            elif all(repeated[: len(batch)]):
                weights = weights[(0,) * len(batch)].reshape(1, -1, n_atoms)
            else:
                weights = weights.reshape(np.prod(batch, dtype=int), -1, n_atoms)
        radius = (
            None if self.radius is None else checks.weights(self.radius, "radius", batch).ravel()
        )
        return Regulariser(self.lam, weights, self.nonneg, self.l2, self.joint, radius)
