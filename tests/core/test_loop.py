import numpy as np
import pytest
from numpy.testing import assert_array_equal

import sparsecode as sc
from tests.reference import planted


@pytest.fixture
def case(rng):
    D, s = planted(rng)
    return sc.BPDN(D, 0.05, method="admm"), s


def test_running_out_of_iterations_warns_and_says_what_to_change(case):
    problem, s = case
    with pytest.warns(sc.ConvergenceWarning, match="raise max_iter") as caught:
        result = problem.solve(s, max_iter=1)

    assert (result.status, result.converged, result.n_iter) == ("max_iter", False, 1)
    assert caught[0].filename == __file__


def test_the_history_has_a_row_for_each_iteration(case):
    result = case[0].solve(case[1])

    assert {len(column) for column in result.history.values()} == {result.n_iter}
    assert max(result.history[f"{side}_residual"][-1] for side in ("primal", "dual")) <= 1e-3
    assert result.history["objective"][-1] == pytest.approx(result.objective, rel=1e-9)


def test_a_callback_sees_every_iteration_and_can_stop_the_run(case):
    seen = []

    def watch(state):
        seen.append((state.n_iter, state.x, state.objective, state.gap))
        return state.n_iter == 5

    result = case[0].solve(case[1], callback=watch)

    assert (result.status, [row[0] for row in seen]) == ("stopped", [1, 2, 3, 4, 5])
    assert_array_equal(seen[-1][1], result.x)
    assert not np.array_equal(seen[-2][1], result.x)


def test_an_iteration_refuses_to_describe_a_later_state(case):
    kept = []
    case[0].solve(case[1], callback=kept.append)

    with pytest.raises(RuntimeError, match="inside the callback"):
        _ = kept[0].x


def test_gap_tol_replaces_the_residual_rule(case):
    loose, tight = (case[0].solve(case[1], gap_tol=gap) for gap in (0.5, 1e-10))

    assert loose.n_iter < case[0].solve(case[1]).n_iter < tight.n_iter
    assert tight.gap <= 1e-10 < loose.gap <= 0.5


def test_abs_tol_stops_on_the_plain_residuals(case):
    result = case[0].solve(case[1], tol=0, abs_tol=1e-4)
    worst = np.maximum(result.history["primal_norm"], result.history["dual_norm"])

    assert worst[-1] <= 40**0.5 * 1e-4 < worst[:-1].min()


def test_a_warm_start_saves_iterations(case):
    problem, s = case
    cold = problem.solve(s, tol=1e-8)

    assert problem.solve(s, tol=1e-6, warm_start=cold).n_iter <= 3
    assert problem.solve(s, tol=1e-6, warm_start=cold.x).n_iter < cold.n_iter / 3


def test_an_unreachable_tolerance_ends_promptly(case):
    with pytest.warns(sc.ConvergenceWarning, match="rounding"):
        result = case[0].solve(case[1].astype(np.float32), gap_tol=1e-15, max_iter=10**6)

    assert result.status == "stalled"
    assert result.n_iter < 1000


def test_an_interrupt_propagates_and_leaves_the_problem_usable(case):
    problem, s = case
    before = problem.solve(s)

    def interrupt(_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        problem.solve(s, callback=interrupt)
    assert_array_equal(problem.solve(s).x, before.x)


def test_progress_goes_to_stderr(case, capsys):
    case[0].solve(case[1], progress=True)
    printed = capsys.readouterr()

    assert "it/s" in printed.err
    assert not printed.out


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("tol", -1),
        ("abs_tol", np.nan),
        ("gap_tol", "small"),
        ("max_iter", 0),
        ("max_iter", 2.5),
        ("callback", 3),
        ("warm_start", np.zeros(3)),
        ("observed", np.ones(3)),
        ("observed", np.zeros(20)),
        ("observed", -np.ones(20)),
    ],
)
def test_a_bad_option_is_named(case, name, value):
    with pytest.raises((ValueError, TypeError), match=name):
        case[0].solve(case[1], **{name: value})
