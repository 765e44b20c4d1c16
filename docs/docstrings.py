"""Fails the build of the manual if a public docstring lacks a parameter, a result or an example."""

import inspect

import griffe
from mkdocs.exceptions import PluginError

import sparsecode as sc
import sparsecode.estimators
import sparsecode.plot

MODULES = sc, sc.methods, sc.penalties, sc.functions, sc.operators, sc.envelopes, sc.metric
MODULES += sparsecode.estimators, sparsecode.plot
# Users read these, and never make one. `Status` is an enumeration.
RETURNED = sc.Iteration, sc.Path, sc.Status, sc.ConvergenceWarning


def _described(thing):
    """The kinds of section in a docstring, and the names that it explains."""
    sections = griffe.Docstring(thing.__doc__ or "").parse("numpy", warnings=False)
    lists = [each.value for each in sections if each.kind.value in ("parameters", "attributes")]
    names = {entry.name.lstrip("*") for entries in lists for entry in entries if entry.description}
    split = {name.strip() for joined in names for name in joined.split(",")}
    return {each.kind.value for each in sections}, split


def faults(thing, needs_example=True):
    """What the docstring of a function or a class lacks."""
    kinds, names = _described(thing)
    is_class, lacking = inspect.isclass(thing), []
    for parent in thing.__mro__[1:] if is_class and "attributes" in kinds else []:
        names |= _described(parent)[1]
    if thing not in RETURNED and not getattr(thing, "_is_protocol", False):
        signature = inspect.signature(thing)
        wanted = [name for name in signature.parameters if name != "self" and name[0] != "_"]
        lacking += [f"the parameter {name}" for name in wanted if name not in names]
        if not is_class and signature.return_annotation not in (None, "None"):
            lacking += ["Returns"] * ("returns" not in kinds)
    return lacking + ["an example"] * (needs_example and "examples" not in kinds)


def all_faults():
    things = {getattr(module, name) for module in MODULES for name in module.__all__}
    for thing in (each for each in things if inspect.isclass(each) or inspect.isfunction(each)):
        yield from (f"{thing.__name__} lacks {fault}" for fault in faults(thing))
        members = inspect.getmembers(thing, inspect.isroutine) if inspect.isclass(thing) else []
        for name, member in members:
            # A method with no docstring, such as a `prox`, is described once, in its protocol.
            is_ours = (getattr(member, "__module__", None) or "").startswith("sparsecode")
            if is_ours and callable(member) and name[0] != "_" and member.__doc__:
                found = faults(member, not getattr(thing, "_is_protocol", False))
                yield from (f"{member.__qualname__} lacks {fault}" for fault in found)


def on_pre_build(**_):
    if found := sorted(set(all_faults())):
        raise PluginError("\n".join(found))
