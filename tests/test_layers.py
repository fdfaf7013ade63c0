"""Imports point one way."""

import ast
from pathlib import Path

import skcara

PACKAGE = Path(skcara.__file__).parent
LAYERS = [
    "plot _precompile",
    "_describe",
    "metrics bounds domains",
    "_estimators _functions",
    "_archetypes",
    "_engine",
    "_sparsify",
    "_solvers",
    "_hulls",
    "_objectives",
    "_numba _result",
    "_runtime",
    "_validation",
    "_typing",
]
DEPTH = {name: depth for depth, layer in enumerate(LAYERS) for name in layer.split()}


def imported_modules(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_a_module_imports_only_from_layers_below_it():
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        name = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        used = {each.split(".")[1] for each in imported_modules(path) if each.startswith("skcara.")}
        assert all(DEPTH[other] > DEPTH[name] for other in used - {name}), path
