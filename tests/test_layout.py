"""The package's shape: imports point down, no folder has a circle, and the seam holds."""

import ast
from collections import defaultdict
from graphlib import TopologicalSorter
from pathlib import Path

import industrial_sae

PACKAGE = Path(industrial_sae.__file__).parent
SOURCES = {
    path.relative_to(PACKAGE).with_suffix("").parts: ast.parse(path.read_text("utf-8"))
    for path in PACKAGE.rglob("*.py")
}
# From the top down. A part may import only those after it.
LAYERS = [
    *(
        "__main__",
        "cli",
        "__init__",
        "simulation",
        "planning",
        "run",
        "publishing",
        "companions",
        "review",
    ),
    *(
        "years",
        "tabulating",
        "confidentiality",
        "runs",
        "screening",
        "inputs",
        "estimation",
        "reading",
        "settings",
        "display",
    ),
    *("support", "notes", "errors"),
]


def imported(tree):
    """The package's own modules, also those imported late or only for their types."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, "relative imports would slip past this test"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        for package, *parts in (name.split(".") for name in names):
            if package == "industrial_sae":
                places = (parts, parts[:-1], [*parts[:-1], "__init__"])
                yield next(tuple(place) for place in places if tuple(place) in SOURCES)


IMPORTS = [(module, other) for module, tree in SOURCES.items() for other in imported(tree)]


def test_imports_point_down():
    assert len(IMPORTS) > len(SOURCES)
    assert not [(a, b) for a, b in IMPORTS if LAYERS.index(b[0]) < LAYERS.index(a[0])]


def test_no_folder_has_a_circle_among_its_files_and_folders():
    needs = defaultdict(set)
    for module, other in IMPORTS:
        depth = next(at for at, (a, b) in enumerate(zip(module, other, strict=False), 1) if a != b)
        needs[module[:depth]].add(other[:depth])
    TopologicalSorter(needs).prepare()  # a CycleError names the circle


def test_the_published_method_knows_no_other_estimator():
    folders = {b[1] for a, b in IMPORTS if a[:2] == ("estimation", "published") and b[0] == a[0]}
    assert folders == {"published", "data", "predictor"}


def test_only_the_stored_format_sees_inside_the_models():
    inside = {"recommended", "pooled", "frozen"}
    users = {
        module
        for module, other in IMPORTS
        if module[0] != other[0] == "estimation" and other[1] in inside and other[-1] != "constants"
    }
    assert {module[:2] for module in users} == {("runs", "store")}


def test_one_file_asks_which_estimator_it_is():
    asking = {
        module
        for module, tree in SOURCES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Compare) and ast.unparse(node.left).endswith(".estimator")
    }
    assert asking == {("estimation", "estimators", "choosing")}


def test_what_estimation_and_runs_offer_has_a_docstring():
    assert not [
        (module, node.name)
        for module, tree in SOURCES.items()
        for node in tree.body
        if module[0] in ("estimation", "runs")
        and isinstance(node, ast.FunctionDef | ast.ClassDef)
        and not node.name.startswith("_")
        and (ast.get_docstring(node) or "[").startswith("[")
    ]


def test_kernels_take_named_bundles():
    kernels = {
        (module, node.name): len(node.args.args)
        for module, tree in SOURCES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.FunctionDef) and "kernel" in map(ast.unparse, node.decorator_list)
    }
    assert kernels and not [name for name, arguments in kernels.items() if arguments > 7]
