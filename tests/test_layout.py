"""Imports run one way, types reach the user, and the public interface is documented."""

import ast
import inspect
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import hazardzoo as hz
from hazardzoo.families import FAMILIES

PACKAGE = Path(hz.__file__).parent
# A part may import only from the layers before its own.
LAYERS = [
    {"arrays", "errors", "garbage"},
    {"draws", "extras", "limits", "progress", "writing"},
    {"caches", "plotting", "io"},
    {"adapters", "geo", "jobs"},
    {"ops", "datasets"},
    {"priors"},
    {"engines"},
    {"core"},
    {"additive"},
    {"events"},
    {"families"},
    {"loading", "combined", "workflow", "reporting"},
    {"cli"},
]
SOURCES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
    if not (path.parent == PACKAGE and path.name.startswith("__"))
}


def nodes(module):
    return ast.walk(ast.parse(SOURCES[module].read_text()))


def imports(module):
    """List our modules that a module imports, even in a function or only for its types."""
    for node in nodes(module):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("hazardzoo"):
            for alias in node.names:
                inner = f"{node.module}.{alias.name}".removeprefix("hazardzoo.")
                yield inner if inner in SOURCES else inner.rpartition(".")[0]


IMPORTS = {module: set(imports(module)) for module in SOURCES}


def test_there_is_no_circle_of_imports():
    assert len(list(TopologicalSorter(IMPORTS).static_order())) == len(SOURCES)


def test_imports_run_one_way():
    layer = {part: number for number, parts in enumerate(LAYERS) for part in parts}
    for module, imported in IMPORTS.items():
        own = module.partition(".")[0]
        for other in (name.partition(".")[0] for name in imported):
            assert other == own or layer[other] < layer[own], f"{module} imports {other}"


def test_only_a_family_knows_itself():
    """`combined` joins families, and the list of them is there to be looked up."""
    for module, imported in IMPORTS.items():
        for other in imported:
            if other.startswith("families.") and not module.startswith("combined"):
                assert module.split(".")[:2] == other.split(".")[:2], f"{module} imports {other}"
        if module.startswith(("loading", "cli", "reporting", "workflow")):
            texts = {node.value for node in nodes(module) if isinstance(node, ast.Constant)}
            assert not texts & set(FAMILIES), module


def test_private_parts_of_other_libraries_are_used_only_by_their_adapters():
    private = ("nutpie", "arviz_stats", "pymc.backends", "pytensor.link", "numba.core")
    for module in SOURCES:
        for node in () if module.startswith("adapters") else nodes(module):
            if isinstance(node, ast.Import | ast.ImportFrom):
                source = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                assert not any(f"{source}{a.name}".startswith(private) for a in node.names), module


def test_a_type_checker_knows_each_fit_and_rejects_misspellings():
    command = [sys.executable, "-m", "mypy", "--warn-unused-ignores", "tests/typed_usage.py"]
    done = subprocess.run(command, cwd=PACKAGE.parent, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout


@pytest.mark.parametrize("module", [hz, hz.datasets, hz.ops], ids=lambda m: m.__name__)
def test_public_functions_have_examples(module):
    for name in module.__all__:
        if inspect.isfunction(function := getattr(module, name)):
            assert ">>>" in function.__doc__, name


def test_python_calls_kernels_and_never_helpers():
    """A helper called from Python is compiled unannounced, and `hazardzoo warm` would miss it."""
    functions = [
        (module, node, {ast.unparse(d).partition("(")[0] for d in node.decorator_list})
        for module in SOURCES
        for node in nodes(module)
        if isinstance(node, ast.FunctionDef)
    ]
    inlined = {"helper", "leaf", "in_order"}
    helpers = {(module, node.name) for module, node, marks in functions if marks & inlined}
    found, visible = [], {module: {module, *imports(module)} for module in SOURCES}
    for module, node, marks in functions:
        if marks & inlined or any(mark.endswith("kernel") for mark in marks):
            continue
        near = [(home, name) for home, name in helpers if home in visible[module]]
        spelt = {s for home, name in near for s in (name, f"{home.rpartition('.')[2]}.{name}")}
        called = (ast.unparse(n.func) for n in ast.walk(node) if isinstance(n, ast.Call))
        found += [(module, name) for name in called if name in spelt]
    assert not found
