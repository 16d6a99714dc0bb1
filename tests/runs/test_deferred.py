"""Tables that wait until they are asked for: the same as at once, and out of anyone's reach."""

import copy
import pickle

import pandas as pd
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import industrial_sae as sae
from industrial_sae.runs import making
from industrial_sae.runs.record import TABLES
from industrial_sae.survey.arrays import Survey

VARIABLES = ["net_sales", "pre_tax_result"]


@pytest.fixture(scope="module")
def survey():
    return sae.synthetic_survey(500, subclasses=8, sampled=200)


def run_of(survey, **settings):
    return sae.estimate(survey.directory, survey.sample, variables=VARIABLES, **settings)


def tables_of(run, names=TABLES):
    return {name: getattr(run, name) for name in names}


@pytest.fixture(scope="module")
def expected(survey):
    return tables_of(run_of(survey))


def assert_same(run, expected):
    for name, table in expected.items():
        assert_frame_equal(getattr(run, name), table, check_exact=True)


def test_only_what_is_asked_for_is_made(survey, monkeypatch):
    def refuse(*_):
        raise RuntimeError("screened")

    monkeypatch.setattr(making, "suspects", refuse)
    run = run_of(survey)
    assert len(run.estimates) and len(run.fits)
    with pytest.raises(RuntimeError, match="screened"):
        tables_of(run, ["notes"])


@pytest.mark.parametrize("is_linked", [False, True])
def test_deferred_tables_are_those_that_a_large_survey_makes_at_once(
    survey, monkeypatch, tmp_path, is_linked
):
    settings = {"preset": "recommended", "previous": run_of(survey)} if is_linked else {}
    survey = survey.next_year() if is_linked else survey
    deferred = tables_of(run_of(survey, **settings), TABLES[::-1])
    monkeypatch.setattr(Survey, "is_large", True)
    for module in ("inputs.encode", "runs.making", "runs.store.folder"):
        monkeypatch.setattr(f"industrial_sae.{module}.MANY_ROWS", 0)
    monkeypatch.setattr("industrial_sae.runs.store.folder.GROUP_BYTES", 1000)
    eager = run_of(survey, **settings)
    eager.save(tmp_path / "run")
    assert_same(eager, deferred)
    assert_same(sae.load(tmp_path / "run"), deferred)


@pytest.mark.parametrize("library", ["numpy", "pandas", "polars"])
def test_a_change_to_the_callers_data_does_not_reach_the_run(survey, expected, library):
    given = survey.directory.cast({"employment": pl.Float64}), survey.sample
    arrays = [{column.name: column.to_numpy().copy() for column in frame} for frame in given]
    if library == "pandas":
        frames = [pd.DataFrame(columns, copy=False) for columns in arrays]
    else:  # polars shares the memory of a numpy array
        frames = [
            frame.with_columns(
                pl.Series(name, values)
                for name, values in columns.items()
                if values.dtype.kind in "if" and not frame[name].has_nulls()
            )
            for frame, columns in zip(given, arrays, strict=True)
        ]
    run = sae.estimate(*frames, variables=VARIABLES)
    if library == "polars":
        frames[0][0, "employment"] = 1000
        frames[1].drop_in_place("net_sales")
    else:
        for values in (values for columns in arrays for values in columns.values()):
            values[:] = values[::-1].copy()
    assert_same(run, expected)
    assert run.inputs.directory["employment"].to_list() == given[0]["employment"].to_list()


def test_a_change_to_one_table_does_not_reach_those_made_later(survey, expected):
    run = run_of(survey)
    run.inputs.sample[0, "net_sales"] = 1e9
    run.inputs.directory.drop_in_place("employment")
    changed = ("estimates", "fits", "weighted")
    for table in tables_of(run, changed).values():
        table.drop_in_place("variable")
    run.estimates[-1, "robust_rmse"] = 1e12
    assert_same(run, {name: expected[name] for name in TABLES if name not in changed})


@pytest.mark.parametrize(
    "duplicate", [copy.copy, copy.deepcopy, lambda run: pickle.loads(pickle.dumps(run))]
)
def test_a_run_is_copied_and_pickled_with_every_table(survey, expected, duplicate):
    run = run_of(survey)
    twin = duplicate(run)
    assert_same(twin, expected)
    assert twin.provenance == run.provenance and twin.settings == run.settings


@pytest.mark.parametrize("preset", ["published", "recommended"])
@pytest.mark.parametrize("is_marked", [False, True])
def test_answers_are_screened_again_only_if_they_count_otherwise(
    survey, monkeypatch, preset, is_marked
):
    slips = pl.when(pl.int_range(pl.len()) % 20 == 0).then(1000).otherwise(1)
    tables = survey.directory, survey.sample.with_columns(pl.col(VARIABLES) * slips)
    settings = {"variables": VARIABLES, "preset": preset}
    run = sae.estimate(*tables, **settings)
    suspect = run.notes.filter(kind="suspect_answer").row(0, named=True)
    change = {"atypical": suspect["id"]} if is_marked else {"model": "ratio"}
    change |= {"subclass": suspect["subclass"], "variable": "net_sales"}
    whole = sae.estimate(*tables, override=change, **settings).notes
    calls, screen = [], making.suspects
    monkeypatch.setattr(making, "suspects", lambda *given: calls.append(1) or screen(*given))
    assert_frame_equal(run.recompute(**change).notes, whole)
    assert len(calls) == is_marked
