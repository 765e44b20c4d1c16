import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import sparsecode as sc
from sparsecode import penalties
from sparsecode.methods import ADMM
from tests.reference import Oracle, first_iterations, planted

POLICIES = [
    getattr(penalties, name)()
    for name in ("Auto", "Fixed", "He", "Normalised", "AdaptiveTau", "XiLambda", "Equilibrate")
]


def residuals(primal, dual, **others):
    scales = {"primal_scale": 1, "dual_scale": 1, "ax_norm": 2, "y_norm": 6, "n_iter": 10}
    return penalties.Residuals(primal=primal, dual=dual, **scales | others)


@pytest.mark.parametrize(
    ("policy", "state", "expected"),
    [
        (penalties.Fixed(), residuals(100, 1), 1),
        (penalties.He(), residuals(11, 1, primal_scale=100), 2),
        (penalties.He(), residuals(1, 11), 0.5),
        (penalties.He(xi=2), residuals(11, 1), 1),
        (penalties.He(period=3), residuals(11, 1), 1),
        (penalties.Normalised(), residuals(11, 1, primal_scale=1000), 0.5),
        (penalties.AdaptiveTau(), residuals(9, 1), 3),
        (penalties.AdaptiveTau(), residuals(1.1, 1), 1),
        (penalties.AdaptiveTau(tau_max=4), residuals(1, 100), 0.25),
        (penalties.AdaptiveTau(normalised=False), residuals(9, 1, primal_scale=9), 3),
        (penalties.XiLambda(), residuals(8, 1, lam=0.1), 2),
        (penalties.Equilibrate(), residuals(1, 1), 3),
    ],
)
def test_each_rule_follows_its_equation(policy, state, expected):
    assert policy.update(1.0, state) == pytest.approx(expected)


@pytest.mark.parametrize("policy", POLICIES, ids=repr)
@given(st.tuples(*[st.sampled_from([0.0, 1e-300, 1.0, 1e100])] * 4))
def test_zero_residuals_and_norms_leave_rho_usable(policy, sizes):
    primal, dual, x, y = sizes
    state = residuals(primal, dual, primal_scale=x, dual_scale=y, ax_norm=float(x > 0), y_norm=y)

    assert 0 < policy.update(1.0, state) < np.inf


@pytest.mark.parametrize("policy", POLICIES, ids=repr)
def test_every_policy_reaches_the_optimum(policy, rng):
    D, s = planted(rng)
    result = sc.BPDN(D, 0.05, method=ADMM(penalty=policy)).solve(s, gap_tol=1e-7, max_iter=5000)

    Oracle(D, s, 0.05).check_solution(result)


def test_a_wild_user_policy_is_obeyed_and_then_frozen(rng):
    class Seesaw:
        def update(self, rho, residuals):
            return 10.0 if residuals.n_iter % 2 else 0.1

    D, s = planted(rng)
    result = sc.BPDN(D, 0.05, method=ADMM(penalty=Seesaw(), adapt_until=6)).solve(s, gap_tol=1e-7)

    assert result.history["rho"][1:9].tolist() == [10, 0.1, 10, 0.1, 10, 0.1, 0.1, 0.1]
    Oracle(D, s, 0.05).check_solution(result)


def test_bad_policies_and_settings_are_named(rng):
    class Negative:
        def update(self, rho, residuals):
            return -rho

    D, s = planted(rng)
    with pytest.raises(ValueError, match=r"penalty\.update"):
        sc.BPDN(D, 0.05, method=ADMM(penalty=Negative())).solve(s)
    with pytest.raises(TypeError, match="penalty"):
        ADMM(penalty=penalties.He)
    with pytest.raises(ValueError, match="relaxation"):
        ADMM(relaxation=2)
    with pytest.raises(ValueError, match="tau"):
        penalties.He(tau=0.5)


def iterates(policy, *, signal_scale=1.0, atom_scale=1.0):
    """x after 30 iterations on a rescaled problem, in the units of the unscaled one."""
    D, s = planted(np.random.default_rng(1))
    method = ADMM(penalty=policy, rho=30 * atom_scale**2, relaxation=1.0)
    problem = sc.BPDN(atom_scale * D, 0.05 * signal_scale * atom_scale, method=method)
    return first_iterations(problem, signal_scale * s, 30).x * atom_scale / signal_scale


scales = st.floats(-4, 4).map(lambda power: 10.0**power)


@pytest.mark.parametrize("name", ["Auto", "Fixed", "Normalised", "AdaptiveTau", "Equilibrate"])
@given(scales, scales)
def test_normalised_policies_are_invariant_to_scaling(name, signal_scale, atom_scale):
    policy = getattr(penalties, name)()
    scaled = iterates(policy, signal_scale=signal_scale, atom_scale=atom_scale)

    assert np.count_nonzero(scaled) > 0
    assert_allclose(scaled, iterates(policy), atol=1e-9)


@given(scales)
def test_plain_residuals_are_invariant_when_only_the_signal_scales(scale):
    assert_allclose(
        iterates(penalties.He(), signal_scale=scale), iterates(penalties.He()), atol=1e-9
    )


@given(st.floats(1, 3), st.sampled_from([-1, 1]))
def test_plain_residuals_are_not_invariant_when_the_dictionary_scales(power, sign):
    scale = 10 ** (sign * power)
    both = {"signal_scale": scale, "atom_scale": scale}

    assert np.abs(iterates(penalties.He(), **both) - iterates(penalties.He())).max() > 1e-4
    compensated = iterates(penalties.He(xi=scale**-2), **both)
    assert_allclose(compensated, iterates(penalties.He()), atol=1e-9)


@pytest.mark.filterwarnings("ignore::sparsecode.ConvergenceWarning")
@pytest.mark.parametrize(("share", "allowed"), [(0.1, 1.25), (0.8, 1.5), (0.95, 1.5)])
def test_the_default_keeps_up_with_the_best_fixed_rho_up_to_lam_max(rng, share, allowed):
    filters = np.asarray(sc.load_dictionary("conv-8x8x64"))[..., :32]
    image = sc.tikhonov_split(rng.standard_normal((64, 64)).cumsum(0).cumsum(1))[1]
    lam = share * sc.ConvBPDN(filters, 1.0).lam_max(image)

    def count(**settings):
        problem = sc.ConvBPDN(filters, lam, method=sc.methods.ADMM(**settings))
        return problem.solve(image, tol=1e-3, max_iter=200).n_iter

    best = min(count(penalty=sc.penalties.Fixed(), rho=rho) for rho in np.geomspace(1, 64, 13))
    assert count() <= allowed * best < 200
