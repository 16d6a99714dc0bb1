"""What users' programs rely on. Add to fixtures/surface.json; never take from it."""

import inspect
import json
import pydoc
import re
import runpy
import subprocess
import sys
from importlib.resources import files
from types import SimpleNamespace
from typing import get_args

import polars as pl
import pytest
import typer

import industrial_sae as sae
from industrial_sae.cli.main import app
from industrial_sae.companions import settings as companion_settings
from industrial_sae.companions.settings import AreaSettings
from industrial_sae.settings.publishing import PublishSettings
from industrial_sae.settings.yearly import EvaluateSettings, Override, PlanSettings, Settings
from tests.surveys import SMALL_CASE, small_case

PINNED = SMALL_CASE.with_name("surface.json")
SETTINGS = (
    *(Settings, Override, EvaluateSettings, PublishSettings, PlanSettings),
    *(AreaSettings, companion_settings.DirectSettings, companion_settings.CompositeSettings),
    companion_settings.ClassSettings,
)


def commands(command=None, path=""):
    command = command or typer.main.get_command(app)
    yield path or "industrial-sae", command
    for name, each in getattr(command, "commands", {}).items():
        yield from commands(each, f"{path} {name}".strip())


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    directory, sample = small_case()
    run, panel = sae.estimate(directory, sample), sae.synthetic_panel(6, 3)
    rates = panel.select("area", "period", rate="estimate", synthetic="truth", cv=0.01)
    cells = pl.DataFrame({"area": ["A", "B"], "class": "c", "N": 50, "n": 10, "a": 0.2, "b": 0.5})
    survey = sae.synthetic_survey(600)
    return {
        "estimate": run,
        "explain": run.explain("25110"),
        "check": sae.check(directory, sample),
        "plan": sae.plan(directory, size=60, previous=run),
        "screen": sae.screen(directory, sample),
        "audit": sae.audit(run),
        "compare": sae.compare(run, run),
        "series": sae.series([sae.estimate(directory, sample, period=each) for each in (1, 2)]),
        "tabulate": SimpleNamespace(table=sae.tabulate(run, "size_class")),
        "publish": sae.publish(run, tmp_path_factory.mktemp("surface") / "tables"),
        "evaluate": sae.evaluate(survey.population, draws=1, variables="net_sales"),
        "area_model": sae.area_model(panel),
        "direct": sae.direct(panel.select("area", "period", "truth", weight=2)),
        "composite": sae.composite(rates),
        "class_predictor": sae.class_predictor(cells, variables=["a", "b"], rate=True),
        "synthetic_survey": survey,
    }


def public_functions():
    found = {name: getattr(sae, name) for name in sae.__all__}
    return found | {
        f"Run.{name}": getattr(sae.Run, name)
        for name in ("save", "unit_values", "explain", "recompute")
    }


def public_methods(results):
    """The package's own methods of each result."""
    return {
        f"{type(result).__name__}.{name}": method
        for result in results.values()
        for name, method in inspect.getmembers(type(result), inspect.isfunction)
        if not name.startswith("_") and method.__module__.startswith("industrial_sae")
    }


def declared(function):
    """The parameters that the source names."""
    code = function.__code__
    return [n for n in code.co_varnames[: code.co_argcount + code.co_kwonlyargcount] if n != "self"]


def surface(results):
    found = {"names": sae.__all__}
    for name, function in public_functions().items():
        if inspect.isfunction(function):
            found[f"arguments of {name}"] = list(inspect.signature(function).parameters)
    for model in SETTINGS:
        found[model.__name__] = list(model.model_fields)
    for path, command in commands():
        found[f"flags of {path}"] = [o for p in command.params for o in p.opts + p.secondary_opts]
    for name, result in results.items():
        found[f"result of {name}"] = [key for key in dir(result) if not key.startswith("_")]
        for key in found[f"result of {name}"]:
            if isinstance(table := getattr(result, key), pl.DataFrame):
                found[f"columns of {name}.{key}"] = table.columns
    return {key: " ".join(words) for key, words in found.items()}


def test_the_surface_is_the_pinned_one(results):
    assert surface(results) == json.loads(PINNED.read_text())


@pytest.mark.parametrize("name", public_functions())
def test_a_public_name_has_an_example(name):
    assert ">>>" in public_functions()[name].__doc__


def test_every_named_parameter_is_described(results):
    area = results["estimate"].inputs.directory["district"][0]
    pages = {"page": results["estimate"].explain(area=area, public=True)}
    functions = public_functions() | public_methods(results | pages)
    assert {"Plan.save", "AreaPage.save", "SyntheticSurvey.next_year"} < set(functions)
    for name, function in functions.items():
        prose = re.split(r">>>|\n\nSettings", inspect.getdoc(function) or "")[0].strip()
        assert prose.endswith("."), name
        if inspect.isfunction(function):
            assert not [each for each in declared(function) if f"``{each}``" not in prose], name


def test_help_and_editors_know_every_setting():
    takers = {
        name: function
        for name, function in public_functions().items()
        if inspect.isfunction(function) and inspect.getfullargspec(function).varkw
    }
    assert {"estimate", "publish", "Run.recompute"} < set(takers)
    for name, function in takers.items():
        *parameters, rest = inspect.signature(function).parameters.values()
        added = [each for each in parameters if each.name not in ("self", *declared(function))]
        typed = get_args(function.__annotations__[rest.name])
        assert typed, f"{name} should take Unpack[...] of settings/keywords.py"
        assert {each.name for each in added} == set(typed[0].__annotations__)
        for each in added:
            entry = f"\n{each.name}: {each.annotation} = {each.default!r}\n    "
            assert re.search(re.escape(entry) + r"\S", function.__doc__), (name, each.name)


def test_help_gives_a_setting_s_type_default_and_description():
    text = " ".join(pydoc.plain(pydoc.render_doc(sae.estimate)).split())
    assert "min_units: int = 5 Valid units that a fit needs" in text
    assert "variables: str | Sequence[str] | None = () A variable to estimate" in text
    assert "period: str | int | None = None" in text
    assert "min_enterprises: int = 3 A cell with fewer" in text


def test_the_keywords_for_editors_are_up_to_date():
    script = runpy.run_path(SMALL_CASE.parents[1] / "tests" / "write_keywords.py")
    written = script["TARGET"].read_text("utf-8")
    assert written == script["source"](), "Run: python tests/write_keywords.py"


def test_every_command_and_flag_has_help():
    for path, command in commands():
        assert command.help and all(parameter.help for parameter in command.params), path


def test_the_types_ship():
    assert (files("industrial_sae") / "py.typed").is_file()


def test_the_command_line_loads_without_the_heavy_libraries():
    script = (
        "import sys, industrial_sae.cli.main\nassert not {'numba', 'polars'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
