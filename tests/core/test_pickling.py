import io
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sparsecode as sc
from sparsecode.core import pickling
from tests.stored import zoo


class Listing(pickle.Unpickler):
    """It notes what a pickle names of this package."""

    def __init__(self, data):
        super().__init__(io.BytesIO(data))
        self.ours = set()

    def find_class(self, module, name):
        if module.startswith("sparsecode"):
            self.ours.add(f"{module}.{name}")
        return super().find_class(module, name)


def test_a_pickle_names_no_class_of_ours_and_gives_the_same_answers():
    things = zoo.build()
    del things["names"], things["problems"]["subclass"]
    twins = (listing := Listing(pickle.dumps(things))).load()

    assert listing.ours == {"sparsecode.core.pickling.rebuild"}
    for problem, signal, result in twins["problems"].values():
        assert_allclose(problem.solve(signal).x, result.x, atol=1e-12)
    for thing, numbers in twins["used"]:
        assert_allclose(zoo.use(thing), numbers, atol=1e-12)


def test_a_pickle_holds_the_object_as_it_is_now():
    D, norm = np.eye(2), sc.functions.L1(1.0)
    problem = sc.BPDN(D, 1.0, regulariser=norm)
    D[:], norm.lam, problem.note = 0, 2.0, "mine"
    twin = pickle.loads(pickle.dumps(problem))

    assert_array_equal(twin.solve([3, 1]).x, [1, 0])
    assert twin.note == "mine"


@pytest.mark.parametrize(("version", "name"), [(2, "BPDN"), (1, "functions.NotYet")])
def test_a_pickle_from_a_later_release_says_so(version, name):
    with pytest.raises(ValueError, match="newer sparsecode"):
        pickling.rebuild(version, name, {}, {})
