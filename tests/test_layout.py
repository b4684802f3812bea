"""The rules of ``docs/architecture.md`` on who may import whom."""

import ast
from collections import Counter
from importlib.util import resolve_name
from pathlib import Path

import pytest

import pymanopt_rankadapt as package

ROOT = Path(package.__file__).parent
PREFIX = f"{package.__name__}."
# Each layer imports only from those before it.
LAYERS = [
    "_checks",
    "_pymanopt",
    "linalg",
    "kernels manifolds",
    "objective",
    "verification local_models",
    "solver",
    "strategies",
    "optimizers",
    "applications.completion applications.sdp applications.progress",
    "applications.cluster",
    "applications.tables",
    "applications.robust_pca",
    "problems imputer plotting distributed _compat",
    "__init__",
    "__main__",
]
LEVELS = {name: i for i, layer in enumerate(LAYERS) for name in layer.split()}
SEARCH = {"local_models", "solver", "strategies", "optimizers"}


def imports(module, source):
    """The paths within the package that a module imports, in any spelling."""
    parent = (PREFIX + module).rpartition(".")[0]
    paths = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            paths += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = resolve_name("." * node.level + (node.module or ""), parent)
            paths += [f"{base}.{alias.name}" for alias in node.names]
    own = [path for path in paths if f"{path}.".startswith(PREFIX)]
    return {path[len(PREFIX) :] for path in own}


def layer_of(path):
    """A name that is in no layer is one of the package's own ``__init__``."""
    layers = (name for name in LEVELS if f"{path}.".startswith(f"{name}."))
    return next(layers, "__init__")


def all_imports():
    found = {}
    for path in ROOT.rglob("*.py"):
        module = ".".join(path.relative_to(ROOT).with_suffix("").parts)
        found[module] = imports(module, path.read_text(encoding="utf-8"))
    return found


@pytest.mark.parametrize(
    "line",
    [
        "from ..applications.sdp import forms",
        "from ..applications import sdp",
        "import pymanopt_rankadapt.applications.sdp.forms",
        "def f():\n from pymanopt_rankadapt.applications.sdp.forms import Terms",
    ],
)
def test_every_spelling_of_an_import_is_seen(line):
    assert {layer_of(x) for x in imports("solver.run", line)} == {"applications.sdp"}


def test_imports_run_one_way_so_that_the_core_imports_no_application():
    for module, paths in all_imports().items():
        own = layer_of(module)
        assert own != "__init__" or module.endswith("__init__"), module
        for path in paths:
            layer = layer_of(path)
            assert layer == own or LEVELS[layer] < LEVELS[own], (module, path)


def test_the_verdict_on_a_program_uses_nothing_of_the_search():
    graph = all_imports()
    waiting = ["applications.sdp.program_verdict"]
    reached = set()
    while waiting:
        module = waiting.pop()
        reached.add(module)
        for path in graph[module]:
            assert layer_of(path) not in SEARCH, (module, path)
            target = path if path in graph else path.rpartition(".")[0]
            if target in graph and target not in reached:
                waiting.append(target)
    assert "verification.local" in reached


def test_no_two_files_share_a_name():
    names = Counter(path.name for path in ROOT.rglob("*.py"))
    assert {name for name, count in names.items() if count > 1} == {"__init__.py"}
