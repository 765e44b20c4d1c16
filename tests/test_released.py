"""What users stored with releases 98fdcf9 and b2dcf00 still opens. They wrote the files."""

import copyreg
import inspect
import io
import pickle
import shutil
from copy import deepcopy
from operator import attrgetter
from pathlib import Path

import numpy as np
import pytest
import skimage.data
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from sklearn.datasets import load_digits

import sparsecode as sc
from sparsecode.estimators import ConvFeatures
from tests.stored import zoo

FOLDER = Path(__file__).parent / "stored" / "98fdcf9"
RIGHT = dict(np.load(FOLDER / "right.npz"))


def unpickled(name):
    return pickle.loads((FOLDER / f"{name}.pickle").read_bytes())


def test_the_dictionary_and_the_codes():
    dictionary = sc.load_dictionary(FOLDER / "dictionary.npz")
    picture = sc.load_codes(FOLDER / "codes.npz").reconstruct()

    assert_array_equal(dictionary, RIGHT["dictionary"])
    assert dictionary.lam == 0.2
    assert_allclose(picture, RIGHT["reconstruction"], atol=1e-6)


@pytest.mark.parametrize("name", RIGHT["bundled"].tolist())
def test_a_bundled_dictionary_never_changes(name):
    assert_allclose(np.ravel(sc.load_dictionary(name))[::97], RIGHT[name], rtol=1e-7)


def test_learning_resumes_from_the_checkpoint(tmp_path):
    copy = shutil.copyfile(FOLDER / "checkpoint.npz", tmp_path / "checkpoint.npz")
    resumed = sc.learn_dictionary(RIGHT["patches"], 12, 0.2, n_iter=5, checkpoint=copy)

    assert_allclose(resumed.dictionary, RIGHT["dictionary"], atol=1e-6)


def test_pickled_estimators_and_results():
    old, patches = unpickled("objects"), RIGHT["patches"]
    photo = skimage.data.camera()[100:164, 200:264] / 255

    assert_allclose(old["learner"].transform(patches.T), RIGHT["features"], atol=1e-6)
    assert_allclose(old["conv_features"].transform(patches.T), RIGHT["conv_features"], atol=1e-4)
    assert_allclose(old["bpdn"].solve(patches[:, 0]).x, old["result"].x, atol=1e-9)
    assert old["conv"].solve(photo - photo.mean()).objective == pytest.approx(
        RIGHT["conv_objective"], rel=1e-2
    )
    assert (
        sc.BPDN(old["learned"].dictionary, 0.1, method=old["method"]).solve(patches[:, 0]).x.any()
    )


def test_the_default_features_are_those_of_release_b2dcf00():
    """With its filters. New ones differ, as rough codes do, but must be as good."""
    old, X = np.load(FOLDER.with_name("b2dcf00") / "default-features.npz"), load_digits().data[:100]
    again = ConvFeatures((8, 8), old["filters"]).fit_transform(X[:5] / 16)
    banks = ConvFeatures((8, 8)).fit(X / 16).dictionary_, old["filters"]
    problems = (sc.ConvBPDN(each, 0.1, channel_axis=-1) for each in banks)
    new, before = (each.solve(X.reshape(-1, 8, 8, 1) / 16).objective for each in problems)

    assert_allclose(again, old["features"], atol=1e-6)
    assert new == pytest.approx(before, rel=0.01)


def check_answer(name, new, old):
    """What was exact is held to rounding, and any other answer to what its gap promised."""
    if old.gap < 1e-12 and isinstance(new.method, sc.methods.ActiveSet | sc.methods.Direct):
        assert new.objective == pytest.approx(old.objective, rel=1e-12), name
        assert_allclose(new.x, old.x, rtol=0, atol=1e-10 * np.abs(old.x).max(), err_msg=name)
    else:
        allowed = min(2 * max(old.gap, new.gap, 1e-9), 1e-2)
        assert new.objective == pytest.approx(old.objective, rel=allowed), name


def test_every_kind_of_pickled_problem_gives_its_old_answer_and_pickles_again():
    problems = unpickled("problems")["problems"]

    assert len(problems) == 18
    for name, (problem, signal, old) in problems.items():
        for copy in (problem, pickle.loads(pickle.dumps(problem))):
            check_answer(name, copy.solve(signal), old)
        assert problem.solve(signal, warm_start=old).converged, name
        assert repr(old).startswith("Result(")


def test_pickled_codes_envelopes_functions_and_classes():
    old = unpickled("problems")
    (codes, picture), (envelope, value) = old["codes"], old["envelope"]

    assert_allclose(codes.reconstruct(), picture)
    assert envelope.value(np.ones(10)) == pytest.approx(value)
    assert old["names"] == {name: attrgetter(name)(sc) for name in old["names"]}


@pytest.mark.parametrize("times", [0, 1], ids=["as stored", "pickled again"])
def test_every_public_object_of_release_b2dcf00(times):
    old = pickle.loads((FOLDER.with_name("b2dcf00") / "zoo.pickle").read_bytes())
    old = pickle.loads(pickle.dumps(old)) if times else old
    path, choice, recovery, noise, codes, learned = old["outcomes"]

    for name, (problem, signal, result) in old["problems"].items():
        check_answer(name, problem.solve(signal), result)
    for thing, numbers in old["used"]:
        assert_allclose(zoo.use(thing), numbers, rtol=1e-9, atol=1e-12, err_msg=repr(thing))
    assert all(repr(each) == text for each, text in old["settings"])
    assert old["names"].items() <= zoo.public_names().items()
    assert old["problems"]["subclass"][0]._tag == "mine"
    assert (len(path), path.lams.tolist(), path[1].status) == (2, [1, 2], sc.Status.CONVERGED)
    assert choice.lam == choice.lams[choice.errors.argmin()]
    assert (recovery.lam, recovery.stopping.criterion, noise.kind) == (1, "gap", "white")
    assert codes.reconstruct().shape == (16, 16)
    assert (learned.dictionary.lam, learned.dictionary.shape) == (0.5, (16, 4))


@pytest.mark.parametrize("name", ["white", "poisson", "correlated", "colour", "jpeg", "both"])
def test_a_noise_model_of_release_b2dcf00_gives_its_result(name):
    stored = pickle.loads((FOLDER.with_name("b2dcf00") / "noise.pickle").read_bytes())
    model, text, noisy, clean = stored[name]
    found = sc.denoise(noisy, noise=model, channel_axis=-1 if noisy.ndim == 3 else None)

    assert str(model) == text
    assert np.std(found - clean) < 0.01 * np.std(noisy - clean)


def test_a_subclass_with_slots_can_still_be_copied():
    class Tagged(sc.BPDN):
        __slots__ = ("tag",)

    problem = Tagged(np.eye(2), 0.5)
    problem.tag = "mine"

    assert deepcopy(problem).tag == "mine"
    assert_allclose(problem.path([2.0, 0.0], [1.0])[0].x, [1, 0])


class AsBeforeSciPy118(pickle.Pickler):
    def reducer_override(self, value):
        if not isinstance(value, LinearOperator):
            return NotImplemented
        state = {name: each for name, each in vars(value).items() if name not in ("_xp", "ndim")}
        return copyreg.__newobj__, (type(value),), state


def test_operators_that_an_older_scipy_pickled():
    ours = sc.operators.Restriction([True, False, True]) @ sc.operators.Convolution([1, 2], (3,))
    for operator in [ours, ours.H, 2 * ours, ours + ours, aslinearoperator(np.eye(2, 3))]:
        AsBeforeSciPy118(stored := io.BytesIO()).dump((operator, sc.BPDN(operator, 0.1)))
        twin, problem = pickle.loads(stored.getvalue())
        signal = operator @ np.arange(operator.shape[1])

        assert_allclose(twin @ np.arange(operator.shape[1]), signal)
        assert_allclose(problem.solve(signal).x, sc.BPDN(operator, 0.1).solve(signal).x)


def test_a_status_is_found_by_its_value_on_every_python():
    assert sc.Status(value="stalled") is sc.Status.STALLED
    assert next(iter(inspect.signature(sc.Status).parameters)) == "value"
