"""From a problem's `method` argument to the settings of one method."""

import re
from collections.abc import Sequence
from typing import Any


def name_of(method: type) -> str:
    """The string that stands for a method: "relaxed_ppa" for `RelaxedPPA`."""
    return re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", "_", method.__name__).lower()


def choose(method: Any, offered: Sequence[type], problem: str) -> Any:
    """The settings that `method` stands for, or "auto"."""
    by_name = {name_of(each): each for each in offered}
    names = ", ".join(map(repr, ["auto", *by_name]))
    if isinstance(method, str):
        if method != "auto" and method not in by_name:
            raise ValueError(f"method must be one of {names} for {problem}, got {method!r}")
        return method if method == "auto" else by_name[method]()
    if isinstance(method, tuple(offered)):
        return method
    if type(method).__module__.startswith(__package__):
        raise ValueError(f"method {type(method).__name__} cannot solve {problem}; use {names}")
    raise TypeError(
        f"method must be one of {names} or an instance such as methods.ADMM(), got {method!r}"
    )
