"""Any table from one run, and ratios."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest

import industrial_sae as sae
from industrial_sae.publishing.released.folders import read_released
from industrial_sae.runs.views import KEYS
from industrial_sae.totals.intervals import Figures
from industrial_sae.totals.ratios import ratio_of
from tests.surveys import SMALL_CASE, random_survey, sample_of, skewed_population

pytestmark = pytest.mark.usefixtures("no_influential_units")

FIGURES = ["robust_rmse", "lower", "upper"]
RATIOS = {"margin": "profit / sales", "per head": "sales / employment"}


@pytest.fixture(scope="module", params=["published", "recommended"])
def run(request):
    return sae.estimate(
        *random_survey(4, sectors=True, controls="fine"), preset=request.param, ratios=RATIOS
    )


def test_a_row_of_the_run_has_the_runs_figures_however_it_is_named(run):
    groups = run.inputs.directory.select("id", place="district")
    for by, given in ((["district", "coarse"], None), (["place", "coarse"], groups)):
        table = sae.tabulate(run, by, given).rename({by[0]: "area", "coarse": "activity"})
        own = pl.concat([run.estimates.rename({"total": "estimate"}), run.ratios], how="diagonal")
        both = table.join(own.filter(activity_level="coarse"), on=["variable", "area", "activity"])
        assert len(both) == len(table) and set(both["disclosure"]) == {"not protected"}
        for name in ("estimate", *FIGURES):
            assert both[name].to_numpy() == pytest.approx(
                both[f"{name}_right"].to_numpy(), rel=1e-9, nan_ok=True
            )


def test_other_rows_are_worked_out_by_the_same_method(run, monkeypatch):
    looked_up = sae.tabulate(run, ["province", "fine"])
    monkeypatch.setattr(
        "industrial_sae.runs.breakdowns._positions_in_run",
        lambda _, slots, *rest: np.full(slots.sums.rows, -1),
    )
    for name, column in (
        sae.tabulate(run, ["province", "fine"]).select("estimate", *FIGURES).to_dict().items()
    ):
        assert column.to_numpy() == pytest.approx(
            looked_up[name].to_numpy(), nan_ok=True, rel=1e-7, abs=1e-6
        )


def test_rows_are_sums_of_the_unit_values(run):
    units = run.inputs.directory.join(run.unit_values(), on="id")
    groups = units.filter(pl.col("employment") % 3 > 0).select("id", form=pl.col("employment") % 2)
    table = sae.tabulate(run, ["form", "size_class"], groups, size_classes="5, 20").filter(
        variable="profit"
    )
    assert table["form"].unique(maintain_order=True).to_list() == ["0", "1", "(no group)"]
    assert table["size_class"].head(3).to_list() == ["0-4", "5-19", "20+"]
    rest = units.filter(pl.col("employment") % 3 == 0, pl.col("employment").is_between(5, 19))
    row = table.filter(form="(no group)", size_class="5-19")
    assert (row["units"].item(), row["estimate"].item()) == pytest.approx(
        (len(rest), rest["profit"].sum())
    )
    whole = run.estimates.filter(variable="profit", activity_level="all", area_level="region")
    assert (table["estimate"].sum(), table["sampled"].sum()) == pytest.approx(
        (whole["total"].item(), whole["sampled"].item())
    )


@pytest.mark.parametrize(
    "folder", sorted(SMALL_CASE.with_name("runs").iterdir()), ids=lambda path: path.name
)
def test_every_stored_format_has_unit_values(folder):
    stored = sae.load(folder)
    whole = stored.estimates.filter(activity_level="all", area_level="region")["total"].to_list()
    assert stored.unit_values().drop("id").sum().row(0) == pytest.approx(whole)
    table = (
        sae.tabulate(folder, "size_class", variables=stored.variables)
        .group_by("variable", maintain_order=True)
        .agg(pl.sum("estimate"))
    )
    assert table["estimate"].to_list() == pytest.approx(whole)


@pytest.mark.slow
def test_a_grouping_that_the_model_misses_shows_in_the_error():
    units = skewed_population(1).with_columns(foreign=pl.col("id").cast(int) % 8 == 0)
    units = units.with_columns(pl.col("sales") * (1 + 2 * pl.col("foreign")))
    true, covered = units.filter("foreign")["sales"].sum(), []
    for seed in range(10):
        run = sae.estimate(units, sample_of(units, seed=seed), preset="recommended")
        row = sae.tabulate(run, "foreign", units.select("id", "foreign")).row(1, named=True)
        assert (
            row["estimate"] < 0.9 * true
            and 0.6 < row["robust_rmse"] / (true - row["estimate"]) < 1.6
        )
        covered.append(row["lower"] <= true <= row["upper"])
    assert sum(covered) >= 9


def test_groups_by_district_and_by_code(run):
    zones = pl.DataFrame({"District": ["n1", "S1", "X"], "zone": ["coast", "coast", "hills"]})
    directory = run.inputs.directory
    assert (
        sae.tabulate(run, "zone", zones)["units"][0]
        == directory["district"].is_in(["N1", "S1"]).sum()
    )
    kinds = pl.DataFrame({"nace": ["25", "251"], "kind": ["metal", "frames"]})
    assert sae.tabulate(run, "kind", kinds)["units"].head(2).to_list() == [65, 30]


@pytest.mark.parametrize(
    ("by", "groups", "words"),
    [
        ("sizeclas", None, "Did you mean 'size_class'"),
        (["district", "District"], None, "twice"),
        ("zone", {"district": ["N1", "N1"], "zone": ["a", "b"]}, "one district several groups"),
        ("zone", {"id": ["E001", "E001"], "zone": ["a", "b"]}, "is repeated"),
        ("zone", {"id": ["X1"], "zone": ["a"]}, "no establishment of the run a group"),
        ("fine", {"id": ["E001"], "fine": ["a"]}, "both a column"),
        ("units", {"id": ["E001"], "units": ["a"]}, "column of figures"),
        ("district", {"id": ["E001"], "zone": ["a"]}, "no column that 'by' names"),
    ],
)
def test_bad_requests_are_refused(run, by, groups, words):
    with pytest.raises(sae.InputError, match=words):
        sae.tabulate(run, by, groups and pl.DataFrame(groups))


def normal(estimate, error):
    return Figures(
        *np.array(
            [[estimate], [error], [estimate - 1.96 * error], [estimate + 1.96 * error], [estimate]],
            float,
        )
    )


@pytest.mark.parametrize(
    ("a", "b", "correlation"), [(50, 20, 0.8), (-50, 20, 0.5), (5, -20, -0.6), (1, 30, 0)]
)
def test_a_ratio_of_normal_totals_has_fiellers_interval(a, b, correlation):
    found = ratio_of(normal(a, 4), normal(b, 3), np.array([correlation])).figures
    gradient = np.array([1 / b, -a / b**2])
    covariance = np.array([[16, 12 * correlation], [12 * correlation, 9]])
    assert found.robust_rmse[0] ** 2 == pytest.approx(gradient @ covariance @ gradient)
    z, shared = 1.96**2, 12 * correlation * abs(correlation)
    roots = np.sort(np.roots([b**2 - z * 9, -2 * (a * b - z * shared), a**2 - z * 16]))
    assert (found.lower[0], found.upper[0]) == pytest.approx(roots)


def test_a_denominator_that_may_be_zero_gives_a_reason(run):
    table = sae.tabulate(run, ["district", "fine"], ratios={"cover": "sales / profit"})
    profit, cover = (table.filter(variable=name) for name in ("profit", "cover"))
    doubtful = (profit["lower"] <= 0) & (profit["upper"] >= 0)
    assert doubtful.any() and not doubtful.all()
    assert cover["lower"].is_null().equals(doubtful) and cover["reason"].is_not_null().equals(
        doubtful
    )


def test_parts_that_go_together_make_a_precise_ratio():
    units = skewed_population(2)
    units = units.with_columns(
        costs=pl.col("sales") * np.random.default_rng(0).normal(0.6, 0.03, len(units))
    )
    run = sae.estimate(units, sample_of(units, "sales", "costs"), preset="recommended")
    table = sae.tabulate(run, "province", ratios="share=costs / sales").with_columns(
        cv=pl.col("robust_rmse") / pl.col("estimate")
    )
    assert (table.filter(variable="share")["cv"] < table.filter(variable="sales")["cv"] / 4).all()


@pytest.mark.slow
def test_ratios_are_reported_and_published_but_hidden_with_their_parts(run, tmp_path):
    assert "per head" in sae.report(run, tmp_path / "report.html").read_text("utf-8")
    table = sae.publish(run, tmp_path / "tables").table
    sales, profit, margin = (
        table.filter(variable=name)["total"] for name in ("sales", "profit", "margin")
    )
    assert margin.has_nulls() and margin.is_null().equals((profit / sales).is_null())
    steps = table.filter(variable="margin")["rounded_to"]
    assert ((margin - profit / sales).abs() <= steps * 0.5001).all()
    shown = (
        table.filter(variable="per head")
        .join(table.filter(variable="sales"), on=["activity", "area"])
        .drop_nulls("total")
    )
    assert len(shown) and shown["robust_cv"].to_list() == pytest.approx(
        shown["robust_cv_right"].to_list(), abs=0.0011
    )
    again = sae.publish(run, tmp_path / "again", released=tmp_path / "tables")
    assert again.table["total"].equals(table["total"]) and "lacks" not in str(again)
    wrong = replace(run, ratios=run.ratios.with_columns(pl.col("estimate") * 1.01))
    assert set(sae.audit(wrong).failures["check"]) == {"ratio"}


def test_the_command_keeps_labels_as_text(run, cli):
    run.save("run")
    pl.DataFrame({"district": ["N1"], "zone": ["=1+1"]}).write_csv("zones.csv")
    result = cli(
        "tabulate", "run", "--by", "size_class", "zone", "--groups", "zones.csv", "--out", "t.xlsx"
    )
    assert result.status == 0 and "not protected" in result.err and "(no group)" in result.err
    sheet = pl.read_excel("t.xlsx")
    assert "10-19" in sheet["size_class"] and "=1+1" in sheet["zone"]


@pytest.mark.slow
def test_a_published_ratio_undoes_neither_coarse_errors_nor_wide_bounds(tmp_path):
    survey = sae.synthetic_survey(1500)
    ratios = {"share": "personnel_costs / net_sales", "heads": "employment / investment"}
    names = ["personnel_costs", "net_sales", "investment"]
    run = sae.estimate(survey.directory, survey.sample, variables=names, ratios=ratios)
    sae.publish(run, tmp_path / "out")
    table = read_released(tmp_path / "out")[0].table.join(
        run.estimates, on=KEYS, how="left", suffix="_own"
    )
    costs, sales, investment, share, heads, staff = (
        table.filter(variable=name).sort(KEYS) for name in (*names, *ratios, "employment")
    )
    raised = sales["error_raised"] & costs["error_raised"]
    alone = (costs["robust_cv"] ** 2 + sales["robust_cv"] ** 2).sqrt()
    rounded_up = (share["robust_cv"] - alone).filter(raised)
    assert raised.any() and rounded_up.is_between(-1e-9, 0.01).all()
    shown = heads["upper"].is_not_null()
    assert (investment["lower"] < investment["observed"]).filter(shown).any()
    rounded_up = (heads["upper"] - staff["total"] / investment["lower"]) / heads["rounded_to"]
    assert rounded_up.filter(shown).is_between(-0.5, 1.5).all()
