"""Everything that pickles from release 98fdcf9 need, and nothing else does.

A pickle names the module of each class and function in it. The modules that have since moved are
imported as stand-ins, which look each name up where it is now.
"""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_MOVED = {
    "coding": ["stencil", "terms"],
    "conv": ["frame"],
    "core": ["operators"],
    "dense": ["frame", "operator_frame"],
    "imaging": ["codes", "denoising", "encoding", "inpainting", "patches", "survey", "tikhonov"],
    "methods": ["inequalities", "problems"],
}
_INTERNAL_CLASSES = {
    "Stencil": "conv.stencil",
    "Terms": "model.objective",
    "ConvFrame": "conv.convolution",
    "Linear": "operators.products",
    "Scaled": "operators.products",
    "MatrixFrame": "dense.matrix",
    "OperatorFrame": "dense.operator_frame",
}


def _find(name: str) -> Any:
    if name.startswith("_"):
        raise AttributeError(name)
    home = f"sparsecode.{_INTERNAL_CLASSES[name]}" if name in _INTERNAL_CLASSES else "sparsecode"
    return getattr(import_module(home), name)


class _Importer:
    """Python asks it last, for a module that it has not found anywhere else."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, folder, module, *_ = (*name.split("."), "", "")
        if package != "sparsecode" or folder not in _MOVED or module not in ["", *_MOVED[folder]]:
            return None
        return ModuleSpec(name, self, is_package=not module)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """An ordinary, empty module will do."""

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = _find


def install() -> None:
    sys.meta_path.append(_Importer())
