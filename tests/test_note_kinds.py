"""The registry of notes: every kind is declared once and used, and one order ranks them."""

import ast
from pathlib import Path
from string import Formatter
from typing import get_args

import polars as pl
import pytest

import industrial_sae
from industrial_sae.diagnostics.ranking import ranked, unranked
from industrial_sae.notes import Notes
from industrial_sae.notes.kinds import SEVERITIES, Trait, declared, sentence_of, worded
from industrial_sae.review.audit.causes import Cause

NODES = [
    node
    for path in Path(industrial_sae.__file__).parent.rglob("*.py")
    for node in ast.walk(ast.parse(path.read_text("utf-8")))
]
STRINGS = {node.value for node in NODES if isinstance(node, ast.Constant)}
NAMES = {
    f"{kind}.{key}" if isinstance(part, dict) else kind
    for kind, entry in declared().items()
    for key, part in entry.items()
    if isinstance(part, dict) or key in SEVERITIES
}


def test_every_declared_kind_is_used():
    assert len(NAMES) > len(declared()) and not (NAMES | set(declared("causes"))) - STRINGS
    assert set(declared()) - {name.partition(".")[0] for name in NAMES} == {"outlier"}


def test_every_case_in_the_code_is_declared():
    cases = {
        text
        for text in STRINGS
        if isinstance(text, str) and text.replace(".", "", 1).isidentifier() and "." in text
    }
    files = ("csv", "parquet", "html", "toml")
    cases = {
        text for text in cases if text.split(".")[0] in declared() and not text.endswith(files)
    }
    assert cases and not cases - NAMES


def test_each_call_gives_the_facts_of_its_sentence():
    calls = [
        (node.args[0].value, {keyword.arg for keyword in node.keywords})
        for node in NODES
        if isinstance(node, ast.Call)
        and ast.unparse(node.func).endswith(("notes.add", ".note"))
        and isinstance(node.args[0], ast.Constant)
    ]
    assert len(calls) > 100
    for name, given in calls:
        needed = {fact for _, fact, _, _ in Formatter().parse(sentence_of(name)[1]) if fact}
        assert None in given or needed <= given, name


def test_every_trait_is_known_and_used():
    entries = [*declared().values(), *declared("causes").values()]
    assert {trait for entry in entries for trait in entry.get("traits", ())} == set(get_args(Trait))


@pytest.mark.parametrize("name", ["no_such_kind", "spelling.no_such_case", "outlier"])
def test_an_undeclared_kind_is_an_error(name):
    with pytest.raises(LookupError, match=name):
        Notes().add(name)
    with pytest.raises(LookupError, match=name):
        Notes().add_each(name, pl.DataFrame())


def test_facts_are_written_in_and_users_text_stays_text():
    sentence = "{n:counted unit has/units have} {ids:listed 2}: {x:figure}, {up:either high/low}."
    facts = {"n": 1200, "ids": ["{n}", "b", "c"], "x": 1234.56, "up": False}
    assert worded(sentence, facts) == "1,200 units have {n}, b and 1 more: 1,235, low."


def test_notes_are_ranked_by_what_is_at_stake():
    notes = Notes()
    notes.add("no_controls")
    notes.add("all_zero", variable="sales")
    for unit, value in (("a", 5.0), ("b", -30.0)):
        notes.add("closed_with_value", variable="sales", area="North", id=unit, value=value)
    notes.add("large_non_response.absent", id="c", area="North", relative=0.1)
    notes.add("not_converged", variable="sales")
    totals = pl.DataFrame(
        {"variable": "sales", "activity_level": "all", "area": "North", "total": 100.0}
    )
    table = ranked(notes.table(), totals)
    assert table["kind", "id", "severity", "rank"].rows() == [
        ("not_converged", None, "warning", 1),
        ("closed_with_value", "b", "warning", 2),
        ("closed_with_value", "a", "info", 2),
        ("large_non_response", "c", "warning", 3),
        ("all_zero", None, "warning", 4),
        ("no_controls", None, "info", None),
    ]
    assert ranked(unranked(table), totals).equals(table)


def test_causes_are_ranked_by_the_same_order():
    effects = {"contradiction": 0.001, "stale_control": None, "unit": 0.2, "calibration": 0.9}
    causes = [Cause(kind, {"effect": effect}) for kind, effect in reversed(effects.items())]
    assert [cause.kind for cause in sorted(causes, key=lambda c: c.gravity)] == list(effects)


def test_a_label_replaces_the_variable_and_nothing_else():
    row = {"variable": "food", "activities": "food", "area": "food", "total": -1, "observed": 2}
    cause = Cause("negative", {"count": 1, "examples": [row]})
    assert cause.worded({"food": "Sales of food"})["message"] == (
        "The worst: Sales of food, food, food: -1 against 2 reported."
    )
