"""The methods for total variation, and when each suits."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from sparsecode.core import checks
from sparsecode.core.stage import Plan, Stage
from sparsecode.core.stepper import Certificate, Start
from sparsecode.core.stopping import Options, StoppingRule, main_tolerance, overridden
from sparsecode.functions.term import Squares
from sparsecode.methods import ADMM, DualProximalGradient
from sparsecode.methods.direct import direct_stage
from sparsecode.methods.form import Method
from sparsecode.model.analysis_admm import AnalysisSplitting
from sparsecode.model.analysis_plan import start_at
from sparsecode.model.first_image import seen
from sparsecode.model.model import Model
from sparsecode.model.plan import Solvers
from sparsecode.model.splitting import splitting_stage
from sparsecode.operators.differences import differences
from sparsecode.operators.imaging import Identity
from sparsecode.runtime.memory import has_memory
from sparsecode.runtime.numerics import Array, double, fits_single
from sparsecode.tv import trend_admm
from sparsecode.tv.common import ADMM_STOPPING, DUAL_MAX_ITER, spread_of
from sparsecode.tv.differences import Differences
from sparsecode.tv.images import DualImages, Images
from sparsecode.tv.lines import ComplexLines, DualLines, Lines, admm_stage
from sparsecode.tv.trends import Trends

_LINES_BY_DUAL = StoppingRule(gap_tol=1e-6, max_iter=DUAL_MAX_ITER)
# For complex signals ADMM stands in for the exact method, so it goes far.
_COMPLEX_LINES = StoppingRule(gap_tol=1e-5, max_iter=10_000)
_TRENDS_BY_ADMM = StoppingRule(gap_tol=1e-6, max_iter=100_000)
# A step of the interior point costs the cube of the channels, and one of ADMM only their number.
_TURN_PER_CHANNEL_SQUARED = 0.3
# What ADMM typically needs, and how many times more for each further order or for the ℓ1 misfit.
_TURN_FOR_PLAIN_STEPS, _HARDER = 200, 10
# No eye can see a gap this small. ADMM's residuals can be small too early, so a gap confirms them.
_IMAGES_BY_DUAL = StoppingRule(gap_tol=1e-4, max_iter=DUAL_MAX_ITER)
_IMAGES_BY_ADMM = StoppingRule(tol=1e-4, gap_tol=1e-3, max_iter=10_000)
# Beside the few jumps of a nearly flat solution any residual looks large, and ρ would run away.
_FLATTEST = 1.0
_DUAL_COPIES, _ADMM_COPIES = 5, 14  # Of the images in float64, for each direction.


@dataclass(frozen=True)
class LineSolvers(Solvers):
    """Their start has an axis for the one channel."""

    lines: Lines

    def named(self, method: Method) -> Stage[Any]:
        if answer := self.known_solution():
            return direct_stage(answer)
        start = self._feasible_start()
        if isinstance(method, ADMM):
            return admm_stage(method, self.lines, start)
        assert isinstance(method, DualProximalGradient) and start.dual is not None
        return Stage(method, partial(DualLines, method, self.lines, start.dual), _LINES_BY_DUAL)

    def specialist(self) -> Stage[Any] | None:
        is_real = not isinstance(self.lines, ComplexLines)
        return direct_stage(self.lines.solve_exactly()) if is_real else None

    def known_solution(self) -> Certificate | None:
        lines = self.lines
        return None if 0 < lines.lam < lines.lam_max() else lines.solve_exactly()

    def first_order(self, start: Start | None) -> Plan:
        stage = admm_stage(ADMM(), self.lines, self._feasible_start())
        yield replace(stage, stopping=_COMPLEX_LINES)

    def _feasible_start(self) -> Start:
        lines, u = self.lines, np.zeros_like(self.lines.empty_dual())
        if self.start is None:
            return Start(double(lines.y), u)
        x, dual = double(self.start.x[..., 0]), self.start.dual
        misfit = (x - lines.y) * (1.0 if lines.known is None else lines.known)
        u[...] = np.cumsum(misfit, 1)[:, :-1] if dual is None else dual[..., 0]
        return Start(x, lines.evaluate(x.astype(lines.y.dtype), u).dual, self.start.rho)


@dataclass(frozen=True)
class TrendSolvers(Solvers):
    trends: Trends

    def named(self, method: Method) -> Stage[Any]:
        if isinstance(method, DualProximalGradient):
            raise ValueError(
                "DualProximalGradient takes only order=1, fidelity='l2' and one channel; use "
                "method='auto' or 'admm'"
            )
        if answer := self.trends.known_solution():
            return direct_stage(answer)
        if isinstance(method, ADMM):
            return trend_admm.admm_stage(method, self.trends, self.start)
        return self.trends.interior_stage()

    def known_solution(self) -> Certificate | None:
        trends = self.trends
        has_medians = trends.absolute and trends.D.order == trends.channels == 1
        return trends.known_solution() or (trends.by_medians() if has_medians else None)

    def first_order(self, start: Start | None) -> Plan:
        """ADMM has a turn that lasts as long as the interior point would, if that may be enough."""
        trends, interior = self.trends, self.trends.interior_stage()
        turn = _TURN_PER_CHANNEL_SQUARED * trends.channels**2
        needed = _TURN_FOR_PLAIN_STEPS * _HARDER ** (trends.D.order - 1 + trends.absolute)
        if turn >= needed or not has_memory(interior.memory):
            admm = trend_admm.admm_stage(ADMM(), trends, start)
            yield replace(admm, stopping=_TRENDS_BY_ADMM, turn=turn)
        yield interior


@dataclass(frozen=True)
class ImageSolvers(Solvers):
    """For `TV2D` and `TV3D`. Their starts and certificates have the layout of `Images`."""

    model: Model
    box: tuple[float, float]
    options: Options

    @cached_property
    def images(self) -> Images:
        return Images.of(self.model, self.box)

    @property
    def _suits_dual(self) -> bool:
        return self.images.simple and np.isrealobj(self.images.y)

    def named(self, method: Method) -> Stage[Any]:
        if isinstance(method, DualProximalGradient) and not self._suits_dual:
            raise ValueError(
                "DualProximalGradient needs a strongly convex, unweighted misfit, which excludes "
                "observed and fidelity='l1', and for complex data isotropic=True; use method='admm'"
            )
        if answer := self.known_solution():
            return direct_stage(answer)
        if isinstance(method, ADMM):
            return self._admm(method, ADMM_STOPPING)
        assert isinstance(method, DualProximalGradient)

        def begin() -> DualImages:
            return DualImages(method, self.images, self.start and self._first_dual(self.start))

        return Stage(method, begin, _IMAGES_BY_DUAL, self._bytes_for(_DUAL_COPIES))

    def specialist(self) -> Stage[Any] | None:
        """The dual method, whose step is one pass over the image."""
        return self.named(DualProximalGradient()) if self._suits_dual else None

    def known_solution(self) -> Certificate | None:
        return self.images.known_solution()

    def first_order(self, start: Start | None) -> Plan:
        yield self._admm(ADMM(), _IMAGES_BY_ADMM)

    def _bytes_for(self, copies: float) -> float:
        images = self.images
        return copies * images.ndim * images.y.size * np.result_type(images.y, float).itemsize

    def _first_dual(self, start: Start) -> Array:
        images, u = self.images, start.dual
        if u is None:
            u = differences(images.smooth(images.y - double(start.x), 0.0), images.ndim)
        return images.feasible(u.reshape(images.ndim, *images.y.shape))

    def _admm(self, method: ADMM, stopping: StoppingRule) -> Stage[Any]:
        """The ADMM of every model with K. Its gap is the kernels', which the box makes tighter."""
        images, K = self.images, self.model.analysis
        assert isinstance(K, Differences)

        def certify(x: Array, u: Array, *_: Any) -> Certificate:
            x = images.rounded(x.reshape(images.y.shape) + images.levels)
            return images.certify(x, images.feasible(K.joined(u)))

        def splitting() -> AnalysisSplitting:
            model = self._centred(overridden(stopping, self.options))
            start = start_at(model, model.signal)
            if self.start is not None:
                start = start_at(model, images.rounded(self.start.x) - images.levels)
                dual = K.parted(self._first_dual(self.start)) / images.lam
                start = start._replace(dual=dual.astype(start.x.real.dtype))
            spread = spread_of(model.signal, model.observed)
            return AnalysisSplitting(model, start, certify, _FLATTEST, spread)

        stage = splitting_stage(method, splitting, self.start)
        return replace(stage, stopping=stopping, memory=self._bytes_for(_ADMM_COPIES))

    def _centred(self, rule: StoppingRule) -> Model:
        """The model on which to iterate: without the levels, and in float32 if that will do."""
        model, images = self.model, self.images
        single = images.suits_single(min(main_tolerance(rule), rule.gap_tol or 1.0))
        signal = seen(model, (images.y - images.levels).reshape(model.signal.shape))
        real = np.float32 if single and fits_single(checks.peak(signal)) else np.float64
        dtype = np.result_type(real, np.complex64) if np.iscomplexobj(signal) else np.dtype(real)
        loss = model.loss
        if loss.squares and model.observed is not None:
            loss = Squares(model.observed.astype(real))
        A = Identity(model.operator.code_shape, dtype, images.ndim)
        return replace(model, operator=A, signal=signal.astype(dtype), loss=loss)
