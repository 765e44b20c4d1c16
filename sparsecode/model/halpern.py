"""ADMM under a bound on the residual, in stretches between which ρ is renewed.

With z = prox(v), a step is Tv = z + Dᴴr, where ρr is the dual point. A stretch ends once the step
has shrunk enough, and ρ then follows the ratio of how far the dual point and the codes have moved.

Under an equality the problem is a linear program or nearly so, on which plain ADMM spirals slowly
in. So each step is reflected, and averaged with the stretch's first point, its anchor:
v ← (anchor + k · (2Tv − v)) / (k + 1). After H. Lu and J. Yang, *Restarted Halpern PDHG for linear
programming* (2024). Under a ball, over-relaxation does better.

Finding r is a projection. For a dictionary that has none, ‖D‖²I stands in for DDᴴ. That is
linearised ADMM, whose state also holds r and Dᴴr.
"""

import math

import numpy as np

from sparsecode.core.stepper import Certificate, Measure, Report, Start, Stepper
from sparsecode.model.certificate import certify
from sparsecode.model.model import Model
from sparsecode.model.splitting import can_project, natural_rho, working_dtype
from sparsecode.model.sums import on_reals
from sparsecode.runtime.jit import kernel
from sparsecode.runtime.numerics import Array, epsilon, inner, norm, ratio

# A stretch ends once the step has shrunk to the first share; or to the second, and grows again; or
# when it has lasted for the third share of all iterations. These are the paper's.
_SUFFICIENT, _NECESSARY, _LONGEST = 0.2, 0.8, 0.36
_SHORTEST = 5  # Iterations. Less movement says nothing about ρ.
_RELAXATION = 1.8
_TRUST = 0.65  # The share of the way, in logarithms, that ρ moves. All of it would make ρ swing.
# Codes on a small support settle fast, so ρ may be higher: by the samples for each non-zero, up to
# this factor. That halves the iterations of a sparse recovery.
_MOST_STIFFENING = 4
_RHO_RANGE = 1e9  # How far from its natural size ρ may go, as it does if there is no solution.
_SINGLE_UNTIL = 3e-6  # The relative residual at which rounding in float32 begins to show.
_ROUNDINGS = 4  # Epsilons of z, by which even a solution moves.
_FULL = 0.9  # Of the samples: a support that is as good as full.
_FIRST_RHO = 2  # Times the natural one.


@kernel
def _advance(
    state: Array, first: Array, second: Array, anchor: Array, alpha: float, share: float
) -> Array:
    """Go α times the way from the state to first + second, and then this share towards the anchor.

    Returns the squared lengths of that way, and of its two parts.
    """
    moves = firsts = seconds = 0.0
    for i in range(len(state)):
        a, b = np.float64(first[i]), np.float64(second[i])
        move = a + b - state[i]
        moves, firsts, seconds = moves + move * move, firsts + a * a, seconds + b * b
        state[i] = share * anchor[i] + (1 - share) * (state[i] + alpha * move)
    return np.array([moves, firsts, seconds])


class HalpernStepper(Stepper):
    constrained = True

    def __init__(self, model: Model, start: Start | None, precision: type | None = None) -> None:
        """The first iterations run in `precision`, for as long as that is accurate enough."""
        assert model.loss.sigma is not None
        self.model, self.operator, self.sigma = model, model.operator, model.loss.sigma
        self.is_equality, self.projects = not self.sigma.all(), can_project(model)
        self.gain = 0.0 if self.projects else self.operator.norm**2 or 1.0
        self.final_dtype = working_dtype(model, None)
        self.rounding, self.n_iter = epsilon(self.final_dtype), 0
        self._work_in(working_dtype(model, precision))
        self.natural_rho = natural_rho(model)
        self.rho = (start and start.rho) or _FIRST_RHO * self.natural_rho
        self.z, self.r = np.zeros(model.code_shape, self.signal.dtype), np.zeros_like(self.signal)
        if start is not None:
            self.z[...] = start.x
            self.r[...] = 0 if start.dual is None else start.dual / self.rho
        self._anchor_at(self.z, self.r, self.operator.adjoint(self.r))

    def _work_in(self, dtype: np.dtype) -> None:
        self.signal = np.array(self.model.signal, dtype, order="C")
        if self.projects:
            self.correction = self.operator.projector(self.signal, self.sigma)

    def _anchor_at(self, z: Array, r: Array, c: Array) -> None:
        state = [z + c] if self.projects else [z + c, r, c]
        self.state = [np.array(each, self.signal.dtype, order="C") for each in state]
        self.anchors, self.anchored = [each.copy() for each in self.state], (z, self.rho * c)
        self.age, self.first, self.last = 0, math.inf, math.inf

    def step(self) -> Report:
        self.n_iter, self.age, self.step_rho = self.n_iter + 1, self.age + 1, self.rho
        mixture = (2.0, 1 / (self.age + 1)) if self.is_equality else (_RELAXATION, 0.0)
        self.z = z = self.model.regulariser.prox(self.state[0], 1 / self.rho)
        self.reflected = 2 * z - self.state[0]
        c, unseen = (self.correction(self.reflected), 0) if self.projects else self._linear(mixture)
        sums = on_reals(_advance, (self.state[0], z, c, self.anchors[0]), *mixture)
        moves, codes, pull = sum(sums[1:], sums[0]).tolist()
        residual = math.sqrt(moves + unseen)
        primal = Measure(residual, math.sqrt(codes), z.size)
        beyond_rounding = max(residual - _ROUNDINGS * self.rounding * primal.scale, 0)
        dual = Measure(self.rho * beyond_rounding, self.rho * math.sqrt(pull), z.size)
        record = {"rho": self.rho, "primal_norm": primal.value, "dual_norm": dual.value}
        record |= {"primal_residual": primal.relative, "dual_residual": dual.relative}
        record["objective"] = sum(self.model.regulariser.values(z).tolist())
        is_too_coarse = self.signal.dtype != self.final_dtype and primal.relative < _SINGLE_UNTIL
        if is_too_coarse:
            self._work_in(self.final_dtype)
        if self._is_due(residual) or is_too_coarse:
            self._restart(z, c)
        return Report(record, (primal, dual))

    def _linear(self, mixture: tuple[float, float]) -> tuple[Array, float]:
        """Step r. Returns Dᴴr, and what the stand-in for DDᴴ adds to the step's squared length."""
        (_, r, c), gain = self.state, self.gain
        miss = self.signal - self.operator.forward(self.reflected + c) + gain * r
        self.r = ((miss - self.model.loss.prox(miss, gain / self.rho)) / gain).astype(r.dtype)
        new_c = self.operator.adjoint(self.r)
        moves = self.r - r, new_c - c
        for arrays in zip((r, c), (r, c), moves, self.anchors[1:], strict=True):
            on_reals(_advance, arrays, *mixture)
        return new_c, max(gain * inner(moves[0], moves[0]) - inner(moves[1], moves[1]), 0.0)

    def _is_due(self, residual: float) -> bool:
        self.first = residual if self.age == 1 else self.first
        grows, self.last = self.last < residual < _NECESSARY * self.first, residual
        is_old = self.age > max(_LONGEST * self.n_iter, _SHORTEST)
        return residual < _SUFFICIENT * self.first or grows or is_old

    def _restart(self, z: Array, c: Array) -> None:
        before, (old_z, old_y) = self.rho, self.anchored
        primal, dual = norm(z - old_z), norm(before * c - old_y)
        if primal and dual:
            room = ratio(self.signal.size, int(np.count_nonzero(z)))
            wanted = min(max(room, 1), _MOST_STIFFENING) * dual / primal
            rho = before * (wanted / before) ** _TRUST
            # With a higher ρ, Dᴴr would lose too many digits beside z.
            highest = ratio(max(before * norm(c), norm(old_y)), self.rounding ** (1 / 3) * norm(z))
            self.rho = max(
                min(rho, highest, self.natural_rho * _RHO_RANGE), self.natural_rho / _RHO_RANGE
            )
        self._anchor_at(z, before / self.rho * self.r, before / self.rho * c)

    def certify(self) -> Certificate:
        r = self.r
        if self.projects:
            miss = self.signal.astype(self.z.dtype) - self.operator.forward(self.reflected)
            r = self.operator.project(miss, self.sigma)[0]
        return certify(self.model, self.z, self.step_rho * r)

    def has_no_sparse_fit(self) -> bool:
        """Otherwise the run may only pause, before it finds an exact fit by few atoms."""
        supports = np.count_nonzero(self.z.reshape(len(self.z), -1), axis=1)
        return bool(np.all((self.sigma > 0) | (supports >= _FULL * self.operator.n_samples)))
