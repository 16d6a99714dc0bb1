"""The package's shape: imports point down, and kernels take few arguments."""

import ast
from pathlib import Path

import industrial_sae

PACKAGE = Path(industrial_sae.__file__).parent
SOURCES = {path: ast.parse(path.read_text("utf-8")) for path in PACKAGE.rglob("*.py")}
# From the top down. A part may import only those after it.
LAYERS = [
    "__main__",
    "cli",
    "__init__",
    "simulation",
    "run",
    "publishing",
    "companions",
    "review",
    "years",
    "tabulating",
    "runs",
    "inputs",
    "estimation",
    "reading",
    "settings",
    "display",
    "support",
    "notes",
    "errors",
]


def imported(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, "relative imports would slip past this test"
            yield from (f"{node.module}.{alias.name}".split(".") for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)


def test_imports_point_down():
    upward = [
        f"{path.relative_to(PACKAGE)} imports {'.'.join(name)}"
        for path, tree in SOURCES.items()
        for name in imported(tree)
        if name[0] == "industrial_sae"
        and LAYERS.index([*name, "__init__"][1])
        < LAYERS.index(path.relative_to(PACKAGE).with_suffix("").parts[0])
    ]
    assert not upward


def test_the_published_method_knows_no_other_estimator():
    for path, tree in SOURCES.items():
        if "published" in path.relative_to(PACKAGE).parts:
            assert not [name for name in imported(tree) if "pooled" in name], path


def test_kernels_take_named_bundles():
    kernels = {
        f"{path.name}: {node.name}": len(node.args.args)
        for path, tree in SOURCES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.FunctionDef) and "kernel" in map(ast.unparse, node.decorator_list)
    }
    assert kernels and not [name for name, arguments in kernels.items() if arguments > 7]
