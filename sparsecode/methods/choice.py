"""From a problem's `method` argument to the settings of one method."""

import re

from sparsecode import methods
from sparsecode.methods.form import Method


def _name_of(method: type) -> str:
    """The string that stands for a method: "relaxed_ppa" for `RelaxedPPA`."""
    return re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", "_", method.__name__).lower()


def choose(method: str | Method, kinds: tuple[type, ...], problem: str) -> str | Method:
    """The settings that `method` stands for, or "auto". The problem takes these kinds of method."""
    if isinstance(method, methods.Direct) or (isinstance(method, str) and method == "auto"):
        return "auto"
    known = [vars(methods)[name] for name in methods.__all__]
    by_name = {_name_of(each): each for each in known if issubclass(each, kinds)}
    names = ", ".join(map(repr, ["auto", *by_name]))
    if isinstance(method, str):
        if method not in by_name:
            raise ValueError(f"method must be one of {names} for {problem}, got {method!r}")
        return by_name[method]()
    if isinstance(method, kinds):
        return method
    if isinstance(method, Method):
        raise ValueError(f"method {type(method).__name__} cannot solve {problem}; use {names}")
    raise TypeError(
        f"method must be one of {names} or an instance such as methods.ADMM(), got {method!r}"
    )
