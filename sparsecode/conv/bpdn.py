"""Convolutional basis pursuit denoising."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsecode.conv.convolution import ConvFrame
from sparsecode.core import checks
from sparsecode.core.arrays import Array
from sparsecode.core.loop import Certificate, Controls, Direct, Stepper
from sparsecode.core.memory import require_memory
from sparsecode.core.problem import Present, Problem, Start
from sparsecode.methods.admm import ADMM
from sparsecode.methods.choice import choose
from sparsecode.model.model import Model
from sparsecode.model.objective import Terms
from sparsecode.model.splitting import admm_run


class ConvBPDN(Problem):
    """Code signals as a sum of convolutions: minimise ½‖Σ d_m ∗ x_m − s‖² + λ Σ‖x_m‖₁.

    A signal has shape ``(..., *shape)``, where leading axes are a batch, and its codes `x` have
    shape ``(..., *shape, M)``. A coefficient at n puts its unflipped filter on n … n + L − 1.

    Parameters
    ----------
    filters : array_like, shape (*filter_shape, M) or (*filter_shape, C, M)
        Real filters in 1, 2 or 3 dimensions; the second form goes with `channel_axis`.
    lam : float
        The weight λ of the ℓ1 norm. With `sigma` it is optional and defaults to 1.
    weights : array_like, optional
        Multiplies λ for each coefficient; it broadcasts against `x`.
    nonneg : bool
        Require x ≥ 0.
    l2 : float
        Adds (l2 / 2)‖x‖².
    joint : float
        Adds `joint` times the ℓ2 norm over the batch of each coefficient, so that the signals
        of a batch share a support.
    sigma : float or array_like, optional
        Replace the misfit by the constraint ‖Σ d_m ∗ x_m − s‖ ≤ σ on each signal.
    fidelity : {"l2", "l1"}
        "l1" makes the misfit ‖Σ d_m ∗ x_m − s‖₁, which suits impulse noise.
    boundary : {"circular", "open"}
        "open" has no wrap-around: each axis of `x` is L − 1 longer than the signal's, and the
        coefficient at n covers the samples n − L + 1 … n that exist.
    channel_axis : int, optional
        The signal's axis of channels. All channels share one set of codes.
    method : "auto", "admm" or methods.ADMM

    Examples
    --------
    >>> import numpy as np, sparsecode as sc
    >>> filters = np.array([[1.0], [2.0], [2.0]]) / 3
    >>> signal = np.array([0, 0, 1, 2, 2, 0, 0, 0])
    >>> result = sc.ConvBPDN(filters, lam=0.5).solve(signal, gap_tol=1e-9)
    >>> result.x[:, 0].round(3).tolist()
    [0.0, 0.0, 2.5, 0.0, 0.0, 0.0, 0.0, 0.0]
    """

    def __init__(
        self,
        filters: ArrayLike,
        lam: float | None = None,
        *,
        weights: ArrayLike | None = None,
        nonneg: bool = False,
        l2: float = 0.0,
        joint: float = 0.0,
        sigma: ArrayLike | None = None,
        fidelity: str = "l2",
        boundary: str = "circular",
        channel_axis: int | None = None,
        method: str | ADMM = "auto",
    ) -> None:
        coloured = channel_axis is not None
        bank = checks.array(filters, "filters", ndim=(3, 4, 5) if coloured else (2, 3, 4))
        self._filters = np.array(bank if coloured else bank[..., None, :], order="C")
        self._channel_axis = channel_axis
        self._terms = Terms.read(
            lam, weights=weights, nonneg=nonneg, l2=l2, joint=joint, sigma=sigma, fidelity=fidelity
        )
        self._extent = self._filters.shape[:-2]
        is_open = checks.choice(boundary, "boundary", ("circular", "open")) == "open"
        self._margins = tuple((size - 1) * is_open for size in self._extent)
        method = choose(method, [ADMM], "ConvBPDN")
        self._method = method if isinstance(method, ADMM) else ADMM()
        self._method._refuse("ConvBPDN", "finish", "metric")
        self._frame: ConvFrame | None = None

    def reconstruct(self, x: ArrayLike) -> Array:
        """Return Σ d_m ∗ x_m, in the shape of the signal."""
        codes, ndim = checks.array(x, "x"), len(self._extent)
        grid = codes.shape[-ndim - 1 : -1]
        if len(grid) < ndim or codes.shape[-1] != self._filters.shape[-1]:
            raise ValueError(
                f"x must have {ndim} axes of positions and then one of "
                f"{self._filters.shape[-1]} filters, got shape {codes.shape}"
            )
        frame = self._frame_for(grid, "x")
        signals = frame.forward(codes.reshape(-1, *frame.code_shape))
        return self._to_user(signals, codes.shape[:-1])

    def lam_max(self, signal: ArrayLike, *, observed: ArrayLike | None = None) -> float:
        """Return the smallest λ for which the solution is zero."""
        return self._model(signal, observed)[0].lam_max()

    def _begin(
        self, signal: Any, observed: Any, warm_start: Any, controls: Controls
    ) -> tuple[Stepper, Present]:
        self._check_memory(signal)
        model, grid = self._model(signal, observed)
        x_shape = (*grid, self._filters.shape[-1])

        def present(known: Certificate) -> Certificate:
            dual = self._to_user(np.asarray(known.dual), grid)
            return replace(known, x=known.x.reshape(x_shape), dual=dual)

        start = None
        if warm_start is not None:
            x, dual, rho = Start.read(warm_start, x_shape, np.shape(signal), model.signal.dtype)
            dual = None if dual is None else self._from_user(dual).reshape(model.signal.shape)
            start = Start(x.reshape(model.code_shape), dual, rho)
        if zero := model.zero_solution():
            return Direct(zero), present
        return admm_run(model, self._method, start), present

    def _check_memory(self, signal: Any) -> None:
        values, (*_, channels, n_atoms) = np.asanyarray(signal), self._filters.shape
        copies = 2.5 if self._terms.weights is None and not self._terms.joint else 10
        size = np.dtype(checks.float_type(values.dtype)).itemsize
        require_memory(
            size * values.size * (copies * n_atoms / channels + 12),
            "call sc.encode, sc.extract_features or sc.denoise, which work in tiles, "
            "or solve fewer signals at once",
        )

    def _model(self, signal: Any, observed: Any) -> tuple[Model, tuple[int, ...]]:
        """The problem on flat signals, and the shape of the codes without their last axis."""
        values = checks.numeric(signal, "signal")
        if self._channel_axis is not None:
            axis = checks.axis(self._channel_axis, "channel_axis", values.ndim)
            observed = checks.over_channels(observed, values.shape, axis)
        values, known = checks.samples(values, observed)
        if known is None and any(self._margins):
            known = np.ones_like(values)
        values = self._from_user(values)
        grid, n_atoms = values.shape[:-1], self._filters.shape[-1]
        batch, shape = grid[: -len(self._extent)], grid[-len(self._extent) :]
        frame, terms = self._frame_for(shape, "signal"), self._terms
        flat = -1, frame.n_samples
        known = None if known is None else self._from_user(known).reshape(flat)
        weights = terms.weights
        if weights is not None:
            weights = checks.weights(weights, "weights", (*grid, n_atoms))
        data = terms.data_term(values.reshape(flat), known, batch)
        return Model(frame, data, terms.sparsity_term(weights, n_atoms, batch)), grid

    def _frame_for(self, shape: tuple[int, ...], name: str) -> ConvFrame:
        if any(size > n for size, n in zip(self._extent, shape, strict=True)):
            hint = "; for colour, set channel_axis" if shape[-1] <= 4 and len(shape) > 1 else ""
            raise ValueError(
                f"filters of shape {self._extent} must not be larger than {name}, "
                f"whose last axes have shape {shape}{hint}"
            )
        frame = self._frame
        if frame is None or frame.shape != shape:
            frame = self._frame = ConvFrame(self._filters, shape)
        return frame

    def _from_user(self, signal: Array) -> Array:
        """To (*batch, *shape, C), with the unobserved margin of an open boundary in front."""
        ndim, channels = len(self._extent), self._filters.shape[-2]
        if signal.ndim < ndim + (self._channel_axis is not None):
            extra = "" if self._channel_axis is None else " and one of channels"
            raise ValueError(
                f"signal must have at least the filters' {ndim} axes{extra}, "
                f"got shape {signal.shape}"
            )
        if self._channel_axis is None:
            moved = signal[..., None]
        else:
            axis = checks.axis(self._channel_axis, "channel_axis", signal.ndim)
            moved = np.moveaxis(signal, axis, -1)
        if moved.shape[-1] != channels:
            raise ValueError(
                f"signal must have the filters' {channels} channels along channel_axis, "
                f"got shape {signal.shape}"
            )
        if not any(self._margins):
            return moved
        before = (0,) * (moved.ndim - ndim - 1) + self._margins + (0,)
        return np.pad(moved, [(margin, 0) for margin in before])

    def _to_user(self, signals: Array, grid: tuple[int, ...]) -> Array:
        inside: Any = (..., *(slice(margin, None) for margin in self._margins), slice(None))
        cropped = np.ascontiguousarray(signals.reshape(*grid, -1)[inside])
        if self._channel_axis is None:
            return cropped[..., 0]
        return np.moveaxis(cropped, -1, self._channel_axis)
