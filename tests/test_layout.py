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
        "archiving",
        "simulation",
        "planning",
        "run",
        "publishing",
        "companions",
    ),
    *(
        "review",
        "years",
        "establishments",
        "tabulating",
        "confidentiality",
        "archives",
        "runs",
        "diagnostics",
        "pipeline",
    ),
    *("inputs", "totals", "models", "eustat", "survey", "reading", "settings", "notes"),
    *("display", "support", "errors"),
]
MODELS = (("models", "credibility"), ("models", "legacy"))
ESTIMATION = ("pipeline", "totals", "models", "eustat", "survey")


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


def test_the_legacy_models_import_nothing_from_the_living_ones():
    used = {b[:2] for a, b in IMPORTS if a[:2] == ("models", "legacy") and b[0] == "models"}
    assert used == {("models", "legacy"), ("models", "across_activities")}
    assert not [b for a, b in IMPORTS if a == ("models", "across_activities") and b[0] == "models"]


def test_the_pipeline_calls_each_step_of_the_method_in_order():
    functions = {n.name: n for n in SOURCES["pipeline",].body if isinstance(n, ast.FunctionDef)}

    def calls(name):
        nodes = [node for node in ast.walk(functions[name]) if isinstance(node, ast.Call)]
        for node in sorted(nodes, key=lambda node: (node.lineno, node.col_offset)):
            called = ast.unparse(node.func)
            yield from calls(called) if called in functions else [called]

    steps = ["nace_fallback", "sum_subclasses", "fit_battese_harter_fuller", "fit_ratio_model"]
    steps += ["predictive_totals", "prasad_rao_mse", "calibrate"]
    assert [name for name in calls("yearly_run") if name in steps] == steps


def test_only_the_stored_format_sees_inside_the_models():
    doors = {"constants", "first_method"}
    users = {
        module[:2]
        for module, other in IMPORTS
        if module[0] not in ESTIMATION and other[:2] in MODELS and other[-1] not in doors
    }
    assert users == {("runs", "store")}


def test_one_file_asks_which_estimator_it_is():
    asking = {
        module
        for module, tree in SOURCES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Compare) and ast.unparse(node.left).endswith(".estimator")
    }
    assert asking == {("models", "choosing")}


def test_what_estimation_and_runs_offer_has_a_docstring():
    assert not [
        (module, node.name)
        for module, tree in SOURCES.items()
        for node in tree.body
        if module[0] in (*ESTIMATION, "runs")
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
