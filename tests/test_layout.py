"""What `lint-imports` cannot see for itself."""

import inspect
import tomllib
from pathlib import Path

import sparsecode as sc
import sparsecode.estimators
import sparsecode.plot

ROOT = Path(__file__).parents[1]


def test_a_contract_protects_every_underscore_module():
    contracts = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["importlinter"]
    protected = {
        (module, *contract["allowed_importers"])
        for contract in contracts["contracts"]
        for module in contract.get("protected_modules", [])
    }
    paths = [path.relative_to(ROOT) for path in ROOT.glob("sparsecode/**/_[!_]*.py")]
    found = {(".".join(p.with_suffix("").parts), ".".join(p.parent.parts)) for p in paths}

    assert found == protected


def test_no_public_argument_is_typed_as_any():
    modules = sc, sc.methods, sc.functions, sc.operators, sc.envelopes, sc.metric
    things = [
        getattr(module, name)
        for module in (*modules, sparsecode.estimators, sparsecode.plot)
        for name in module.__all__
    ]
    vague = [
        f"{thing.__name__}({name})"
        for thing in things
        if callable(thing)
        and thing not in (sc.Result, sc.Recovery, sc.LazyResult, sc.ConvergenceWarning)
        for name, parameter in inspect.signature(thing).parameters.items()
        if str(parameter.annotation) in ("Any", "typing.Any")
    ]

    assert len(things) > 80
    assert not vague
