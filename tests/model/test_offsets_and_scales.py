"""An offset, a scale or a precision never buys a certificate, and seldom costs one."""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator

import sparsecode as sc
from sparsecode import functions as F

OFFSETS = [(np.float32, 300.0), (np.float32, 3000.0), (np.float64, 1e9)]


def blocks(rng, side=32):
    return np.kron(rng.random((4, 4)), np.ones((side // 4,) * 2))


@pytest.mark.parametrize(("dtype", "offset"), OFFSETS)
@pytest.mark.parametrize("nonneg", [False, True])
def test_recover_reaches_the_optimum_of_the_data_without_their_offset(dtype, offset, nonneg, rng):
    scene = blocks(rng)
    A = sc.operators.Convolution(np.ones((4, 4)) / 16, scene.shape)
    b = (offset + A @ scene.ravel() + rng.normal(0, 0.01, scene.size)).astype(dtype)
    best = sc.recover(A, b.astype(float) - offset, scene.shape, "tv", 2e-3, gap_tol=1e-5)
    result = sc.recover(A, b, scene.shape, "tv", 2e-3, nonneg=nonneg)

    assert result.x.dtype == dtype
    assert result.objective * (1 - result.gap) <= best.objective < result.objective * 1.0001
    assert result.converged
    assert result.objective < 1.01 * best.objective


@pytest.mark.parametrize(("dtype", "offset"), OFFSETS)
@pytest.mark.parametrize("prior", ["tv", "wavelet", "patches"])
@pytest.mark.parametrize("kind", ["blur", "mask", "both"])
def test_an_offset_does_not_spoil_what_recover_chooses(dtype, offset, prior, kind, rng):
    scene = blocks(rng, 64)
    blur = sc.operators.Convolution(np.outer([1, 2, 1], [1, 2, 1]) / 16, scene.shape)
    mask = sc.operators.Restriction(rng.random(scene.size) < 0.7)
    A = {"blur": blur, "mask": mask, "both": mask @ blur}[kind]
    b = A @ scene.ravel() + rng.normal(0, 0.02, A.shape[0])
    plain, raised = (
        sc.recover(A, (b + each).astype(dtype), scene.shape, prior) for each in (0, offset)
    )

    assert raised.converged
    assert np.linalg.norm(raised.x - offset - scene) < 1.25 * np.linalg.norm(plain.x - scene)


@pytest.mark.parametrize(("dtype", "offset"), OFFSETS)
@pytest.mark.parametrize("method", ["auto", "admm", "proximal_gradient"])
def test_an_intercept_takes_an_offset_and_changes_nothing_else(dtype, offset, method, rng):
    D, weights = np.c_[np.ones(60), rng.standard_normal((60, 20))], np.r_[0, np.ones(20)]
    s = (offset + D[:, 3] + rng.normal(0, 0.05, 60)).astype(dtype)
    best = sc.BPDN(D, 0.1, weights=weights).solve(s.astype(float) - offset)
    result = sc.BPDN(D, 0.1, weights=weights, method=method).solve(s)

    assert result.converged
    assert result.objective == pytest.approx(best.objective, rel=0.01)


@pytest.mark.filterwarnings("ignore::sparsecode.ConvergenceWarning")
def test_a_penalty_smaller_than_the_rounding_of_an_offset_is_not_zero(rng):
    D, weights = np.c_[np.ones(10), rng.standard_normal((10, 40))], np.r_[0, np.ones(40)]
    s = (1e4 + rng.standard_normal(10)).astype(np.float32)
    problem = sc.BPDN(D, 1e-6, weights=weights, method="admm")
    interpolant = np.linalg.lstsq(D[:, 1:], s - 1e4)[0]
    result = problem.solve(s, warm_start=np.r_[1e4, interpolant], gap_tol=1e-3, max_iter=1)

    assert result.gap > 0.01
    assert not result.converged


@pytest.mark.filterwarnings("ignore::sparsecode.ConvergenceWarning")
@pytest.mark.parametrize(("dtype", "offset"), OFFSETS)
def test_an_offset_does_not_widen_the_bound_sigma(dtype, offset, rng):
    D, s = np.c_[np.ones(30), rng.standard_normal((30, 60))], offset + rng.standard_normal(30)
    result = sc.BPDN(D, sigma=0.5, method="admm").solve(s := s.astype(dtype), max_iter=2000)
    miss = np.linalg.norm(D @ result.x - s) / 0.5 - 1

    assert miss <= result.gap + 1e-3
    assert miss < 0.01 or not result.converged


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_an_exact_fit_still_converges(dtype, rng):
    D = rng.standard_normal((25, 60)) + 30
    s = (D @ rng.random(60)).astype(dtype)
    for problem in [sc.BPDN(D, 0.0), sc.BPDN(D, 0.0, nonneg=True), sc.BPDN(D, radius=1e3)]:
        result = problem.solve(s)

        assert result.converged
        assert_allclose(D @ result.x, s, rtol=1e3 * np.finfo(dtype).eps)


@pytest.mark.parametrize("kernel_type", [np.float32, np.float64])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("with_gaps", [False, True])
def test_a_kernel_that_sums_to_zero_leaves_the_mean_alone(kernel_type, dtype, with_gaps, rng):
    scene, kernel = blocks(rng), rng.random((3, 3)).astype(kernel_type)
    A = sc.operators.Convolution(kernel - kernel.mean(), scene.shape)
    A = sc.operators.Restriction(rng.random(scene.size) < 0.8) @ A if with_gaps else A
    b = (A @ scene.ravel() + rng.normal(0, 0.01, A.shape[0])).astype(dtype)
    result = sc.recover(A, b, scene.shape, "tv", lam=0.003)

    assert abs(result.x.mean()) < 1
    assert np.std(result.x - scene) < 0.5 * np.std(scene)


@pytest.mark.parametrize("rows", [1, 2, 40])
def test_no_probe_takes_a_matrix_of_low_rank_for_zero(rows):
    for n in range(2, 24):
        result = sc.recover(np.ones((rows, n)), np.full(rows, 2.0 * n), (n,), "tv", lam=0.1)
        assert_allclose(result.x, 2, rtol=1e-9)
    with pytest.raises(ValueError, match="A must not be zero"):
        sc.recover(np.zeros((rows, 5)), np.ones(rows), (5,), "tv", lam=0.1)


@pytest.mark.parametrize("storage", [scipy.sparse.csr_array, aslinearoperator])
@pytest.mark.parametrize("signs", [[1, 1], [1, -1]])
def test_equal_rows_are_not_taken_for_orthogonal_ones(storage, signs):
    D = np.outer(signs, [1.0, 2.0, 1.0])
    result = sc.BPDN(storage(D), 0.4, method="admm").solve([3.0, 1.0], gap_tol=1e-8)

    assert_allclose(result.x, [0, (2 * np.dot(signs, [3, 1]) - 0.4) / 8, 0], atol=1e-3)


@pytest.mark.parametrize("unit", [1e-25, 1e-12, 1e12, 1e25])
def test_the_size_of_the_filters_only_scales_the_codes(unit, rng):
    filters, signal = rng.standard_normal((6, 3)), rng.standard_normal(300).astype(np.float32)
    plain = sc.ConvBPDN(filters, 0.05, l2=0.5).solve(signal)
    scaled = sc.ConvBPDN(unit * filters, 0.05 * unit, l2=0.5 * unit**2).solve(signal)

    assert scaled.objective == pytest.approx(plain.objective, rel=0.01)


@given(st.integers(0, 10**6), st.sampled_from([1, 1 - 1e-15, 1 + 1e-15]), st.sampled_from(OFFSETS))
def test_tv_at_lam_max_is_the_mean_and_proves_it(seed, share, kind):
    (dtype, offset), known = kind, np.random.default_rng(seed).random(2000) < 0.8
    for y in [wave := np.sin(np.linspace(0, 6, 2000)), (offset + wave).astype(dtype)]:
        result = sc.TV1D(share * sc.TV1D().lam_max(y, observed=known)).solve(y, observed=known)

        assert result.gap < 1e-6
        assert_allclose(
            result.x, y[known].mean(dtype=float), rtol=2 * np.finfo(y.dtype).eps, atol=1e-12
        )


def test_tv_proves_a_long_plateau_in_float32(rng):
    y = (300 + np.repeat([0, 1], 100_000) + rng.normal(0, 0.01, 200_000)).astype(np.float32)
    result = sc.TV1D(50.0).solve(y)

    assert result.gap < 1e-5
    assert_allclose(result.x, sc.TV1D(50.0).solve(y.astype(float)).x, rtol=1e-7)


@pytest.mark.parametrize("columns", [3, 5, 9])
def test_two_blocks_of_any_widths_go_on_to_newtons_method(columns, rng):
    A, B = rng.standard_normal((7, 2)) * [1e-3, 1e3], rng.standard_normal((7, columns))
    x, z = rng.standard_normal(2), rng.standard_normal(columns)
    problem = sc.TwoBlock(F.L1(10.0), F.L1(), A, B, c := A @ x + B @ z)
    result = problem.solve()
    best = np.r_[x, z] if columns < 6 else None  # Up to five columns, it is the only solution.

    assert result.converged
    assert_allclose(np.c_[A, B] @ result.x, c, atol=1e-5 * np.linalg.norm(c))
    if best is not None:
        assert result.objective == pytest.approx(10 * abs(x).sum() + abs(z).sum(), rel=0.01)


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
def test_the_units_of_a_constraint_do_not_decide_whether_it_can_be_met(unit, rng):
    A, x = unit * rng.standard_normal((40, 4)), rng.standard_normal(4) / unit
    f, bounds = F.SquaredDistance(np.zeros(4)), A @ x + (rng.random(40) < 0.5)

    assert_allclose(sc.InequalityConstrained(f, A, bounds).solve().x, x, rtol=1e-3)
    with pytest.warns(sc.ConvergenceWarning, match="no point meets"):
        sc.InequalityConstrained(f, A, A @ x - 1).solve()


def test_a_chain_of_groups_has_the_closed_form_of_its_last_atom():
    size = 200_000
    chain, last = F.TreeL2(np.arange(size) - 1), np.eye(1, size, size - 1)[0]

    assert chain.value(last) == size
    assert_allclose(chain.prox(last, 0.25 / size), 0.75 * last)
    with pytest.raises(ValueError, match="cycle: node 2 "):
        F.TreeL2([-1, 2, 3, 4, 2])


def test_choose_lam_refuses_errors_that_are_all_infinite(rng):
    D, counts = np.eye(24)[np.arange(48) % 24], rng.poisson(3 * (np.arange(48) % 24 < 8))
    lams = [100, 10, 1, 0.1, 0.01]
    with pytest.raises(ValueError, match=r"infinite for every λ.*background"):
        sc.choose_lam(sc.BPDN(D, loss=F.Poisson(), nonneg=True), counts, lams)
    choice = sc.choose_lam(sc.BPDN(D, loss=F.Poisson(background=0.1), nonneg=True), counts, lams)

    assert np.isfinite(choice.errors).all()
    assert choice.lam < 10
