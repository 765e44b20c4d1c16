"""The certificate of a working set: exact on the list, and bounded beyond it by a scan."""

from typing import NamedTuple

import numpy as np

from sparsecode.conv.majorant import Majorant
from sparsecode.conv.scan import PASSED_OVER, Request
from sparsecode.conv.working_set import Level, WorkingSet
from sparsecode.functions.term import Ray, Squares, Term
from sparsecode.model.certificate import best_bound, proves_infeasible, score
from sparsecode.model.model import Model
from sparsecode.runtime.numerics import Array, double, ratios, row_dots

# The score from which a zero is worth watching. A lower one saves few scans, and slows every pass.
WATCHED = 0.97
SHARE = 0.9  # Of the best score at its position, which it must also reach.
_SLACK = 0.02  # Of the scores. With more, an unnamed one could be above 1.
_TRIMS = 3  # Passes.


class Proof(NamedTuple):
    """Each part has an entry or a row for each of a working set's signals."""

    dual: Array
    objective: Array
    bound: Array
    violation: Array
    infeasible: Array
    gains: Array  # On the codes, which then meet their bound.
    missed: Array  # As `WorkingSet.renew` has it.
    promise: Array  # About what the bound would be, if the codes were optimal at their level.

    def where(self, wanted: Array, other: "Proof") -> "Proof":
        """This one for the signals that are wanted, and the other for the rest."""
        if wanted.all():
            return self
        return Proof(*(np.where(wanted, a.T, b.T).T for a, b in zip(self, other, strict=True)))


class _Survey(NamedTuple):
    """A dual point with its scores."""

    flat: Array  # In the layout and units of q.
    theta: Array
    peaks: Array  # The best score on the list,
    unnamed: Array  # and a bound on all others.
    excesses: Array  # Σ (|dᵀθ| − λw)₊² on the list.
    missed: Array


class Prover:
    def __init__(self, model: Model, majorant: Majorant | None) -> None:
        self.model, self.majorant, self.maps = model, majorant, majorant.maps if majorant else None
        self.radius, regulariser = model.radius, model.regulariser
        # Whether no score exceeds 1 at the optimum. With `l2`, or with no penalty, some do.
        self.is_capped = not (regulariser.strong_convexity or regulariser.leaves_free)
        self._remembered: Proof | None = None

    def remember(self, proof: Proof, wanted: Array) -> None:
        """Later proofs take the dual points of these signals wherever they have none better."""
        earlier = self._remembered or proof._replace(bound=np.full(len(wanted), -np.inf))
        self._remembered = proof.where(wanted, earlier)

    def __call__(self, work: WorkingSet, aim: Level, wanted: Array, gap: float | None) -> Proof:
        """For the signals that are wanted. The set gains what the scan names."""
        survey = self._survey(work, aim, wanted, work.q, wanted & self.is_capped)
        # Trimming can push an unlisted coefficient over the limit. Now that one is listed too.
        if self.is_capped and gap is not None and (again := survey.peaks > 1 + gap).any():
            survey = self._survey(work, aim, wanted, survey.flat, again)
        proof = self._evaluate(work, aim, wanted, survey)
        if (earlier := self._remembered) is None:
            return proof
        with_earlier = proof._replace(dual=earlier.dual, bound=earlier.bound)
        return proof.where(proof.bound >= earlier.bound, with_earlier)

    def _survey(
        self, work: WorkingSet, aim: Level, wanted: Array, flat: Array, to_trim: Array
    ) -> _Survey:
        flat = work.trimmed(flat, aim, to_trim, _TRIMS) if to_trim.any() else flat
        exact, scale = double(flat), aim.l2[:, None]
        theta = work.slope(exact) * (wanted[:, None] / scale)
        if self.majorant:
            theta = self.majorant.admit(theta)
            flat = exact = work.spread(theta * scale, float)
        levels = np.where(wanted, WATCHED * aim.norms, PASSED_OVER)
        shares, everywhere = np.full(len(wanted), SHARE * self.is_capped), np.full(len(wanted), -1)
        request = Request(levels, shares, levels, _SLACK * levels, everywhere, is_proof=True)
        scan, missed = work.renew(flat, request, aim, keep=True)
        peaks, excesses = work.peaks(exact, aim, wanted)
        return _Survey(flat, theta, peaks, scan.unnamed / aim.norms, excesses / aim.l2**2, missed)

    def _evaluate(self, work: WorkingSet, aim: Level, wanted: Array, survey: _Survey) -> Proof:
        model, maps, theta, dtype = self.model, self.maps, survey.theta, self.model.signal.dtype
        _, fit, roughness = maps.rounded(dtype) if maps else (None, 0.0, 0.0)
        gains = self._gains(work, wanted, fit)
        codes, rest = work.rounded(gains, dtype), (gains, survey.missed)
        if model.regulariser.leaves_free:  # The dual point needs a projection.
            x = np.zeros(model.code_shape, dtype)
            np.put(x, *codes.codes())
            found = score(model, x, theta)
            return Proof(*found, *rest, found.bound)

        loss, (norms, ridge, _) = _loss_of_rows(model, work.n_signals), codes.sizes()
        residual, signal = codes.residual(wanted, float), double(model.signal).reshape(theta.shape)
        misfit, violation = loss.evaluate(residual - fit)
        objective = misfit + roughness + ridge + (norms if self.radius is None else 0)
        alignment = row_dots(theta, signal)
        of_maps = Ray(quadratic=maps.conjugates(theta) if maps else 0.0)
        best = best_bound(alignment, loss.rays(theta), self._rays(survey, aim), [of_maps])
        t, bound = best or (np.ones(len(theta)), np.full(len(theta), np.nan))
        slackness = norms + 2 * ridge - t * (alignment - row_dots(theta, residual))
        infeasible = (violation > 0) & model.constrained
        if infeasible.any():
            infeasible &= proves_infeasible(model, residual)
        scores = t[:, None] * theta, objective, bound, violation, infeasible
        return Proof(*scores, *rest, bound + slackness)

    def _rays(self, survey: _Survey, aim: Level) -> list[Ray]:
        """The regulariser's conjugate. The first bound leaves `l2` out."""
        l2, top = self.model.regulariser.strong_convexity, np.maximum(survey.peaks, survey.unnamed)
        quadratic, beyond = ratios(survey.excesses, l2), np.maximum(survey.unnamed, 1)
        if self.radius is None:
            rays = [Ray(limit=ratios(1.0, top)), Ray(quadratic=quadratic, limit=1 / beyond)]
        else:
            price = self.radius * aim.norms
            rays = [Ray(linear=price * top), Ray(linear=price * beyond, quadratic=quadratic)]
        return rays if l2 else rays[:1]

    def _gains(self, work: WorkingSet, wanted: Array, other_fit: Array | float) -> Array:
        """The factors on the codes that meet the bound exactly.

        At the optimum for any λ, such a factor trades the misfit for the norm at the same rate as
        a change of λ does. So it costs only the square of the miss that it removes.
        """
        model, sigma = self.model, self.model.loss.sigma
        if sigma is None and self.radius is None:
            return np.ones(work.n_signals)
        own, weighted = work.residual(wanted, float), model.squares.subgradient
        residual, fit = own - other_fit, model.signal - own
        slope, curvature = row_dots(weighted(residual), fit), row_dots(weighted(fit), fit)
        if sigma is None:
            assert self.radius is not None
            norms, ridge, _ = work.sizes()
            best = 1 + ratios(slope - 2 * ridge, curvature + 2 * ridge)
            return np.minimum(best, ratios(self.radius, norms)).clip(0)
        excess = row_dots(weighted(residual), residual) - sigma**2
        root = np.sqrt(np.maximum(slope**2 - curvature * excess, 0))
        return (1 + ratios((slope - root) * (curvature > 0), curvature)).clip(0)


def _loss_of_rows(model: Model, n_rows: int) -> Term:
    """The members of `joint` make up one row."""
    if n_rows == len(model.signal):
        return model.loss
    weights = model.squares.weights
    return Squares(None if weights is None else weights.reshape(1, -1))
