"""Runs that an earlier release stored give that release's figures, whatever the method is now."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import polars as pl
import pytest
from polars.testing import assert_frame_equal, assert_series_equal

import industrial_sae as sae
from industrial_sae.run import run_on
from tests.surveys import SMALL_CASE

RUNS = SMALL_CASE.parent / "runs"
RELEASE = SMALL_CASE.parent / "releases" / "5958972"
LATER = RELEASE.with_name("209b63c")
FOLDERS = [
    *(RUNS / f"format-{n}" for n in (1, 2, 3)),
    *sorted(filter(Path.is_dir, RELEASE.glob("[a-z]*"))),
]


@pytest.mark.mostly_slow
@pytest.mark.parametrize("folder", FOLDERS, ids=lambda path: path.name)
def test_unit_values_and_tables_are_the_releases(folder, caplog):
    run = sae.load(folder)
    released = pl.read_parquet(RELEASE / f"{folder.name}-units.parquet")
    assert_frame_equal(run.unit_values(), released, rel_tol=1e-9, abs_tol=1e-9)

    released = pl.read_parquet(RELEASE / f"{folder.name}-table.parquet")
    table = sae.tabulate(folder, ["province", "size_class"])
    same = pl.exclude("robust_rmse", "lower", "upper", "reason", "derived_anew", "sensitive")
    assert_frame_equal(table.select(same), released.select(same), rel_tol=1e-9, abs_tol=1e-9)
    assert table["derived_anew"].all() and "derived anew" in caplog.text

    districts = sae.tabulate(folder, "district", variables=run.variables)
    stored = run.estimates.filter(activity_level="all", area_level="district")
    assert districts["upper"].equals(stored["upper"]) and not districts["derived_anew"].any()
    assert sae.audit(folder).passed


def test_a_copy_in_todays_format_is_still_the_earlier_run(tmp_path):
    run = sae.load(RELEASE / "published")
    run.save(tmp_path / "copy")
    assert sae.load(tmp_path / "copy").provenance["method"]["version"] == 1
    assert sae.tabulate(tmp_path / "copy", "size_class").equals(sae.tabulate(run, "size_class"))


@pytest.mark.slow
def test_other_commands_say_which_errors_are_derived_anew():
    later = sae.load(RELEASE / "recommended")
    assert "derived anew" in str(sae.compare(RELEASE / "first", later))
    assert "derived anew" in str(later.explain(area="region"))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["published", "pooled"])
def test_the_other_estimators_totals_are_still_the_releases(name):
    """With weights, closed units, covariates, an identity and a previous run."""
    stored = sae.load(RELEASE / name)
    inputs = replace(stored.inputs, previous=None, known=None)
    fresh = run_on(
        inputs, stored.settings, previous=RELEASE / "first" if len(stored.links) else None
    )
    figures = ["model_total", "total", "rmse"]
    assert_frame_equal(
        fresh.estimates[figures], stored.estimates[figures], rel_tol=1e-9, abs_tol=1e-9
    )


@pytest.mark.slow
def test_a_recompute_says_that_the_method_is_another():
    new = sae.load(RELEASE / "recommended").recompute()
    assert (
        "version 1" in new.notes.filter(kind="method_changed", severity="warning")["message"].item()
    )
    assert set(new.notes.filter(kind="method_moved")["variable"]) == set(new.variables)
    assert sae.audit(new).passed


@pytest.mark.slow
def test_a_fixed_panel_gives_the_totals_of_the_release():
    """Nobody has left the sample since the previous run."""
    survey = sae.synthetic_survey(600)
    tables, totals = (survey.directory, survey.sample), {}
    for preset in ("published", "recommended"):
        run = sae.estimate(*tables, previous=sae.estimate(*tables, preset=preset), preset=preset)
        rows = run.estimates.filter(activity_level="all", area_level="district")
        totals[preset] = rows.filter(variable="net_sales")["total"].to_list()
        assert sae.audit(run).passed
    released = [138909.17493363318, 39457.84266340439, 12412.618573843285, 37444.8984567945]
    assert totals["published"][:4] == pytest.approx(released, rel=1e-9)


@pytest.mark.parametrize("name", ["first", "provisional", "final"])
def test_a_run_that_keeps_its_fit_gives_its_release_s_errors_too(name):
    figures = {
        "units": sae.load(LATER / name).unit_values(),
        "table": sae.tabulate(LATER / name, ["province", "size_class"]),
    }
    for kind, table in figures.items():
        released = pl.read_parquet(LATER / f"{name}-{kind}.parquet")
        assert_frame_equal(table.select(released.columns), released, rel_tol=1e-9, abs_tol=1e-9)
    assert sae.audit(LATER / name).passed


def beside_the_release(name, table):
    """Each cell that the stored public folder shows: its ``total`` then, and ``now``."""
    keys = ["variable", "activity_level", "activity", "area_level", "area"]
    stored = pl.read_csv(
        LATER / "public" / name / "tables.csv", schema_overrides=dict.fromkeys(keys, pl.String)
    )
    now = table.select(*keys, now="total", step="rounded_to", least="lower", most="upper")
    return stored.join(now, on=keys, how="left")


@pytest.mark.parametrize(
    ("run", "name"), [("provisional", "noise-provisional"), ("final", "noise-revised")]
)
@pytest.mark.parametrize("is_released", [False, True])
def test_the_release_s_key_gives_its_noisy_figures(tmp_path, run, name, is_released):
    key = Path(shutil.copy(LATER / "office.key", tmp_path))
    released = [LATER / "public" / name] * is_released
    made = sae.publish(
        LATER / run, tmp_path / "out", protection="noise", key=key, released=released
    )
    amounts = beside_the_release(name, made.table).filter(
        pl.col("variable").is_in(["value_added", "investment"])
    )
    assert amounts["total"].count() > 50
    # The figures are the same, but their errors decide how many digits they get.
    assert amounts["now"].is_null().equals(amounts["total"].is_null())
    assert (
        (amounts["now"] - amounts["total"]).abs() <= (amounts["step"] + amounts["rounded_to"]) / 2
    ).all()
    alike = amounts.filter(step=pl.col("rounded_to"))
    assert_series_equal(alike["now"], alike["total"], check_names=False, rel_tol=1e-9)
    # The key has only learnt its establishments' factors.
    then, now = (json.loads(path.read_bytes()) for path in (LATER / "office.key", key))
    assert all(now[name] == then[name] for name in then.keys() - {"check", "editions"})
    assert now["editions"][:-1] == then["editions"]


@pytest.mark.parametrize(("run", "name"), [("provisional", "provisional"), ("final", "revised")])
def test_the_release_s_public_folders_serve_as_released(tmp_path, run, name):
    released = [LATER / "public" / each for each in dict.fromkeys(["provisional", name])]
    made = sae.publish(LATER / run, tmp_path / "out", released=[*released, LATER / "provisional"])
    cells = beside_the_release(name, made.table)
    hidden, shown = cells.filter(flag="confidential"), cells.drop_nulls(["total", "now"])
    assert len(hidden) and hidden["now"].is_null().all() and len(shown) > 50
    if name == "provisional":
        assert shown["now"].to_list() == pytest.approx(shown["total"].to_list(), rel=1e-9)
    else:  # what was held back is now revised, with a blur that the intervals allow for
        revised = shown.filter(pl.col("flag").ne_missing("not_revised"))
        beyond = (pl.col("total") - pl.col("total").clip("least", "most")).abs()
        assert revised.filter(beyond > pl.col("rounded_to") / 2).is_empty()
        assert "not revised" in " ".join(made.warnings)
    page = sae.load(LATER / run).explain(area="region", public=True, released=released[-1])
    assert page.table["total"].count()
