"""Everything that pickles from earlier releases need, and nothing else does.

A pickle names the module of each class and function in it. The modules that have since moved are
imported as stand-ins, which look each name up where it is now. Internal objects
are built anew from the arguments that made them, which also drops their caches.
"""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_MOVED = {  # For each folder, the modules that a pickle can name, and that are there no more.
    "coding": ["stencil", "terms"],
    "conv": ["frame"],
    "core": ["held_out", "memory", "operators", "path", "threads"],
    "dense": ["basis_pursuit", "frame", "operator_frame"],
    "features": ["encoding", "tikhonov"],
    "imaging": ["codes", "denoising", "encoding", "inpainting", "patches", "survey", "tikhonov"],
    "learn": ["learners"],
    "methods": ["inequalities", "problems"],
    "patches": ["matrices"],
    "restore": ["deblurring", "declipping", "denoising", "inpainting", "noise_fitting", "recovery"],
    "restore.noise": ["model"],
}
_FOLDERS = {f"sparsecode.{folder}" for folder in _MOVED}
_MODULES = {f"sparsecode.{folder}.{name}" for folder, names in _MOVED.items() for name in names}
_KEYWORDS = ["lam", "weights", "nonneg", "l2", "joint", "sigma", "radius", "fidelity"]
_INTERNAL = {  # Today's module and class, and the old attributes that are its arguments.
    "Terms": ("model.objective", "Objective", _KEYWORDS),
    "ConvFrame": ("conv.filter_bank", "FilterBank", ["filters", "shape"]),
    "MatrixFrame": ("dense.matrix", "DenseMatrix", ["matrix"]),
    "OperatorFrame": ("operators.matrices", "MatrixFree", ["operator"]),
    "Linear": ("operators.matrices", "Matrix", ["matrix", "name"]),
    "Scaled": ("operators.matrices", "Scaled", ["gain"]),
}


def set_state(problem: Any, state: Any) -> None:
    """Give a problem its attributes, under today's names. A pair holds a subclass's slots too."""
    attributes = dict(state[0] | state[1] if isinstance(state, tuple) else state)
    if isinstance(attributes.get("_terms"), tuple) and "_lam" not in attributes:  # Of TV2D.
        problem._lam, problem._isotropic, problem._absolute = attributes.pop("_terms")
    elif "_terms" in attributes and "_objective" not in attributes:
        problem._objective, problem._operator = attributes.pop("_terms"), attributes.pop("_frame")
    for name, value in attributes.items():
        setattr(problem, name, value)


def accept_older_operators() -> None:
    """From 1.18 on, SciPy cannot open a `LinearOperator` that an older SciPy pickled.

    Our own operators are not the only ones: a problem may hold SciPy's, and 2 * A is one. So the
    base class learns to fill in what a state lacks. A complete state is treated as before.
    """
    from scipy.sparse.linalg import LinearOperator

    restore = vars(LinearOperator).get("__setstate__")
    if restore is None:
        return

    class Blank(LinearOperator):
        def _matvec(self, x: Any) -> Any:
            return x

    def completed(operator: Any, state: Any) -> None:
        if isinstance(state, dict) and "shape" in state:
            blank: Any = Blank(state.get("dtype"), state["shape"])
            state = blank.__getstate__() | state
        restore(operator, state)

    LinearOperator.__setstate__ = completed


def _stand_in(module: str, name: str, arguments: list[str]) -> type:
    """A class whose instance turns into today's object, once it has the old one's attributes."""
    today = getattr(import_module(f"sparsecode.{module}"), name)

    def rebuild(self: Any, state: dict[str, Any]) -> None:
        self.__class__ = today
        today.__init__(self, *(state[each] for each in arguments))

    return type(name, (today,), {"__setstate__": rebuild})


def _find(name: str) -> Any:
    if name.startswith("_"):
        raise AttributeError(name)
    if name in _INTERNAL:
        return _stand_in(*_INTERNAL[name])
    is_cache = name == "Stencil"
    return type(name, (), {}) if is_cache else getattr(import_module("sparsecode"), name)


class _Importer:
    """Python asks it last, for a module that it has not found anywhere else."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name not in _FOLDERS and name not in _MODULES:
            return None
        return ModuleSpec(name, self, is_package=name in _FOLDERS)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """An ordinary, empty module will do."""

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = _find


def install() -> None:
    sys.meta_path.append(_Importer())
