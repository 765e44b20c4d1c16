"""Independent answers: explicit matrices, CVXPY, and ADMM as the textbook writes it."""

import cvxpy as cp
import numpy as np


def soft(v, threshold):
    return np.sign(v) * np.maximum(np.abs(v) - threshold, 0)


def gaussian(rng, *shape, dtype=float):
    real = rng.standard_normal(shape)
    return real + 1j * rng.standard_normal(shape) if np.dtype(dtype).kind == "c" else real


def planted(rng, n_samples=20, n_atoms=40, n_signals=None, dtype=float, noise=0.05):
    """A dictionary of unit-norm atoms, and noisy signals made of a tenth of them."""
    batch = () if n_signals is None else (n_signals,)
    D = gaussian(rng, n_samples, n_atoms, dtype=dtype)
    D /= np.linalg.norm(D, axis=0)
    x = gaussian(rng, n_atoms, *batch, dtype=dtype)
    x[max(n_atoms // 10, 1) :] = 0
    return D, D @ x + noise * gaussian(rng, n_samples, *batch)


def convolution_matrix(filters, shape):
    """For filters (*extent, C, M): rows (*shape, C), columns (*shape, M), circular."""
    canvas = np.zeros((*shape, *filters.shape[-2:]), filters.dtype)
    canvas[tuple(map(slice, filters.shape))] = filters
    shifted = [np.roll(canvas, at, range(len(shape))) for at in np.ndindex(*shape)]
    return np.hstack([each.reshape(-1, filters.shape[-1]) for each in shifted])


def variation(x, shape, isotropic=True, channel_axis=None):
    """The total variation of a flat CVXPY variable."""
    index = np.arange(x.size).reshape(shape)
    planes = index[None] if channel_axis is None else np.moveaxis(index, channel_axis, 0)
    slopes = [
        cp.abs(x[plane.take(range(1, n + 1), axis, mode="clip").ravel()] - x[plane.ravel()])
        for plane in planes
        for axis, n in enumerate(plane.shape)
    ]
    return cp.sum(cp.norm(cp.vstack(slopes), 2, axis=0) if isotropic else cp.vstack(slopes))


def minimum(objective, constraints=()):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    tolerances = {"tol_gap_abs": 1e-9, "tol_gap_rel": 1e-9, "tol_feas": 1e-9}
    try:
        problem.solve(cp.CLARABEL, **tolerances)
    except cp.SolverError:  # A long step can end too near a cone's boundary; rounding decides.
        problem.solve(cp.CLARABEL, max_step_fraction=0.9, **tolerances)
    assert problem.status.startswith("optimal")
    return problem.value


class Bank:
    """Filters (*extent, C, M) on a grid, for signals (B, *grid, C) and codes (B, *grid, M)."""

    def __init__(self, filters, grid):
        self.grid, self.axes = grid, range(1, 1 + len(grid))
        self.responses = np.fft.fftn(filters.astype(float), grid, range(len(grid)))

    def _apply(self, pattern, responses, array):
        spectra = np.einsum(pattern, responses, np.fft.fftn(array.astype(float), axes=self.axes))
        return np.fft.ifftn(spectra, axes=self.axes).real

    def forward(self, x):
        return self._apply("...cm,b...m->b...c", self.responses, x)

    def adjoint(self, r):
        return self._apply("...cm,b...c->b...m", self.responses.conj(), r)


class Oracle:
    """The documented sparse coding model for D (N, M) and S (N, K), in CVXPY."""

    def __init__(self, D, S, lam=1.0, *, observed=1.0, weights=1.0, **terms):
        S = S.reshape(len(S), -1)
        is_complex = np.iscomplexobj(D) or np.iscomplexobj(S)
        X = self.X = cp.Variable((D.shape[1], S.shape[1]), complex=is_complex)
        W, w = self._columns(observed, S.shape), self._columns(weights, X.shape)
        residual, l1 = cp.multiply(np.sqrt(W), D @ X - S), cp.sum(cp.multiply(w, cp.abs(X)), axis=0)
        self.constraints = [X >= 0] if terms.get("nonneg") else []
        self.objective = terms.get("l2", 0) / 2 * cp.sum_squares(X)
        self.objective += terms.get("joint", 0) * cp.sum(cp.norm(cp.abs(X), 2, axis=1))
        if "radius" in terms:
            self.constraints.append(l1 <= terms["radius"])
        else:
            self.objective += lam * cp.sum(l1)
        if "sigma" in terms and np.all(terms["sigma"] == 0):
            self.constraints.append(residual == 0)
        elif "sigma" in terms:
            self.constraints.append(cp.norm(cp.abs(residual), 2, axis=0) <= terms["sigma"])
        elif terms.get("fidelity") == "l1":
            self.objective += cp.sum(cp.multiply(W, cp.abs(D @ X - S)))
        else:
            self.objective += cp.sum_squares(residual) / 2
        self.optimum = minimum(self.objective, self.constraints)

    @staticmethod
    def _columns(values, shape):
        values = np.asarray(values, float)
        return np.broadcast_to(values[:, None] if values.ndim == 1 else values, shape)

    def check_certificate(self, result, x=None):
        """The objective is that of x, and the gap is a true bound."""
        x = result.x if x is None else x
        self.X.value = x.reshape(self.X.shape).astype(np.result_type(x, float))
        np.testing.assert_allclose(result.objective, self.objective.value, rtol=1e-9)
        assert result.objective * (1 - result.gap) <= self.optimum * (1 + 1e-7)

    def check_solution(self, result, x=None, rtol=1e-5):
        self.check_certificate(result, x)
        assert result.converged
        assert np.count_nonzero(result.x) > 0
        np.testing.assert_allclose(result.objective, self.optimum, rtol=rtol)
        assert all(np.max(each.violation()) < 10 * rtol for each in self.constraints)


def textbook_admm(D, S, lam, rhos, alpha):
    """The last z, and each iteration's plain and relative residuals, for the given ρs."""
    z = y = np.zeros((D.shape[1], *S.shape[1:]))
    norm, rows = np.linalg.norm, []
    for rho in rhos:
        x = np.linalg.solve(D.T @ D + rho * np.eye(len(z)), D.T @ S + rho * z - y)
        v = alpha * x + (1 - alpha) * z + y / rho
        z, before = soft(v, lam / rho), z
        y = rho * (v - z)
        primal, dual = norm(x - z), rho * norm(z - before)
        rows.append((primal, dual, primal / max(norm(x), norm(z)), dual / norm(y)))
    return z, np.array(rows)


def residual_rows(result):
    names = "primal_norm", "dual_norm", "primal_residual", "dual_residual"
    return np.column_stack([result.history[name] for name in names])


def first_iterations(problem, signal, count, **options):
    """The result after exactly `count` iterations."""
    return problem.solve(signal, tol=0, callback=lambda state: state.n_iter == count, **options)


def awkward_copies(array, folder):
    """The same values, stored in every way that users store them."""
    frozen = array.copy()
    frozen.flags.writeable = False
    np.save(path := folder / f"{id(array)}.npy", array)
    return [
        frozen,
        np.load(path, mmap_mode="r"),
        np.asfortranarray(array),
        np.repeat(array, 2, axis=-1)[..., ::2],
        array[::-1].copy()[::-1],
        array.astype(array.dtype.newbyteorder()),
        array.tolist(),
    ]
