"""The shape of the code: layers, no circles, and few places that ask what an object has."""

import ast
import graphlib
import inspect
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import grimp

import sparsecode as sc
import sparsecode.estimators
import sparsecode.plot

ROOT = Path(__file__).parents[1]


def test_the_layers_stay_apart():
    command = "from importlinter.cli import lint_imports; exit(lint_imports(no_cache=True))"
    checked = subprocess.run([sys.executable, "-c", command], cwd=ROOT, capture_output=True)

    assert checked.returncode == 0, checked.stdout.decode(errors="replace")


def test_no_import_goes_in_a_circle():
    """Imports inside functions, and those for type checking, count too."""
    graph = grimp.build_graph("sparsecode", cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}

    assert len(list(graphlib.TopologicalSorter(imports).static_order())) > 200


def test_objects_are_seldom_asked_what_they_have():
    """A user's function or operator is inspected once, by its adapter."""
    probes = [
        f"{path.name}:{node.lineno}"
        for path in ROOT.glob("sparsecode/**/*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Name) and node.id in ("getattr", "hasattr")
    ]

    assert 0 < len(probes) <= 40


def test_the_files_that_the_guides_name_exist():
    pages = [ROOT / "docs/architecture.md", ROOT / "CONTRIBUTING.md", *ROOT.glob("docs/adding-*")]
    text = " ".join(page.read_text(encoding="utf-8") for page in pages)
    named = set(re.findall(r"[\w/]+\.pyi?\b", text))
    files = [path.as_posix() for top in ("sparsecode", "tests") for path in (ROOT / top).rglob("*")]

    assert len(named) > 50
    assert [name for name in named if not any(f.endswith(f"/{name}") for f in files)] == []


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
