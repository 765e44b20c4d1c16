"""Pickles that hold a public name and the arguments of its constructor, and nothing internal.

Both are promised to users, so a class can move, or change its attributes, without breaking what
they have stored. Every such pickle calls `rebuild`, which must therefore stay in this module.
"""

import inspect
from importlib import import_module
from typing import Any

_VERSION = 1
PUBLIC_MODULES = "envelopes", "estimators", "functions", "methods", "operators", "penalties"


def _find(name: str) -> Any:
    module, _, last = f"sparsecode.{name}".rpartition(".")
    return getattr(import_module(module), last, None)


def public_name(cls: type) -> str | None:
    """Such as "BPDN" or "functions.L1". A user's subclass has none."""
    package, folder, *_ = *cls.__module__.split("."), None
    name = f"{folder}.{cls.__name__}" if folder in PUBLIC_MODULES else cls.__name__
    return name if package == "sparsecode" and _find(name) is cls else None


def rebuild(version: int, name: str, arguments: dict[str, Any], attributes: dict[str, Any]) -> Any:
    if version > _VERSION or (cls := _find(name)) is None:
        raise ValueError(f"this {name} was pickled by a newer sparsecode; upgrade to open it")
    rebuilt = cls(**arguments)
    vars(rebuilt).update(attributes)
    return rebuilt


def reduced(name: str, arguments: dict[str, Any]) -> tuple[Any, ...]:
    """What `__reduce_ex__` returns for an object that the public `name` makes of `arguments`."""
    return rebuild, (_VERSION, name, arguments, {})


class Stored:
    """The base of our public classes. Python pickles a user's subclass in its usual way."""

    __slots__ = ()

    def _arguments(self) -> dict[str, Any]:
        """What would construct this object, by name. Names that it does not take are ignored."""
        return vars(self)

    def __reduce_ex__(self, protocol: Any) -> Any:
        if (name := public_name(type(self))) is None:
            return super().__reduce_ex__(protocol)
        taken = inspect.signature(type(self)).parameters
        arguments = {key: value for key, value in self._arguments().items() if key in taken}
        # A user may have set or changed a public attribute since.
        public = {key: value for key, value in vars(self).items() if not key.startswith("_")}
        others = {key: value for key, value in public.items() if key not in arguments}
        return rebuild, (_VERSION, name, arguments, others)
