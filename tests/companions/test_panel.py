import polars as pl
import pytest

import industrial_sae as sae
from tests.surveys import random_survey, with_cell

PANEL = sae.synthetic_panel(8, 12).with_columns(pl.col("estimate") + 20)
AR1 = {"covariates": ["x"], "time_effects": "ar1"}


@pytest.mark.parametrize(
    "write",
    [
        str,
        lambda n: f"2.{n:03}",
        lambda n: f"{2009 + n // 4}Q{n % 4 + 1}",
        lambda n: f"T{n % 4 + 1}-{2009 + n // 4}",
        lambda n: f"{2009 + (n + 5) // 12}-{(n + 5) % 12 + 1}",
        lambda n: f"{(n + 5) % 12 + 1:02}/{2009 + (n + 5) // 12}",
    ],
)
def test_periods_sort_as_people_write_them(write):
    names = {str(2001 + n): write(n) for n in range(12)}
    written = PANEL.with_columns(pl.col("period").replace(names)).sample(
        fraction=1, shuffle=True, seed=1
    )
    fit = sae.area_model(written, **AR1)
    assert fit.estimates["period"][:12].to_list() == list(names.values())
    assert fit.estimates["eblup"].equals(sae.area_model(PANEL, **AR1).estimates["eblup"])


@pytest.mark.parametrize(
    ("panel", "settings", "message"),
    [
        (with_cell(PANEL, 1, "period", "2001"), {}, "is repeated.*\n.*row 1: 'A1', 2001"),
        (with_cell(PANEL, 2, "variance", -1), {}, "'variance': is negative.*\n.*row 3"),
        (with_cell(PANEL, 2, "variance", None), {}, "missing beside an estimate"),
        (with_cell(PANEL, 2, "estimate", 0), {"log": True}, "'estimate': is not above zero"),
        (with_cell(PANEL, 2, "x", None), AR1, "'x': is missing"),
        (with_cell(PANEL, 2, "period", "later"), {}, "cannot be put in order"),
        (
            PANEL.with_columns(z=1 - 2 * pl.col("x")),
            {"covariates": ["x", "truth", "z"]},
            "intercept, x, z",
        ),
        (PANEL.filter(pl.col("period") < "2003"), AR1 | {"area_effect": True}, "needs 3"),
        (PANEL.filter(period="2001"), {"area_effect": True}, "too few periods"),
        (PANEL.head(2), {"covariates": "x"}, "2 estimates for 3 parameters"),
        (PANEL, {"covariates": "y"}, "no column 'y'"),
        (PANEL.with_columns(variable="area"), {}, "--variable"),
    ],
)
def test_bad_input_is_named(panel, settings, message):
    with pytest.raises(sae.InputError, match=message):
        sae.area_model(panel, **settings)


def test_one_period_needs_no_column():
    one = PANEL.filter(period="2003")
    fits = [
        sae.area_model(rows, controls=pl.DataFrame({"total": [150]}))
        for rows in (one, one.drop("period"))
    ]
    assert fits[0].estimates["total"].equals(fits[1].estimates["total"])
    assert fits[0].estimates["total"].sum() == pytest.approx(150)


def test_covariates_from_another_table_add_rows_to_predict():
    auxiliary = PANEL.select(pl.col("area").str.to_lowercase(), "period", "x")
    fit = sae.area_model(PANEL.drop("x").head(90), auxiliary, **AR1)
    gaps = PANEL.with_columns(
        pl.when(pl.int_range(pl.len()) < 90).then(pl.col("estimate", "variance"))
    )
    assert fit.estimates.equals(sae.area_model(gaps, **AR1).estimates)
    with pytest.raises(sae.InputError, match="A1 in 2001"):
        sae.area_model(PANEL.drop("x"), auxiliary.tail(-1), **AR1)


def test_calibration_shares_the_gap_and_spares_a_census():
    panel = with_cell(PANEL, 0, "variance", 0).with_columns(province=pl.col("area") < "A5")
    controls = panel.group_by("period", "province").agg(total=pl.col("truth").sum() + 85)
    rows = sae.area_model(panel, controls=controls, **AR1).estimates
    sums = rows.group_by("period", "province").agg(pl.col("total").sum()).sort("period", "province")
    assert sums["total"].to_list() == pytest.approx(
        controls.sort("period", "province")["total"].to_list()
    )
    assert rows["total"][0] == rows["direct"][0]
    factors = (
        rows.tail(-1)
        .group_by("period", "province")
        .agg(f=(pl.col("total") / pl.col("eblup")).std())
    )
    assert factors["f"].max() < 1e-12
    with pytest.raises(sae.InputError, match="no area behind it"):
        sae.area_model(panel, controls=with_cell(controls, 0, "period", "1999"))


@pytest.mark.slow
def test_the_command_fits_stored_runs(cli, tmp_path):
    for year in range(1, 4):
        sae.estimate(*random_survey(year), period=2000 + year).save(tmp_path / str(year))
    result = cli("area", "fit", 3, 1, 2, "--variable", "sales", "--area-effect", "--out", "fit")
    assert result.status == 0 and "Rao-Yu" in result.out and "employment" in result.out
    assert pl.read_csv(tmp_path / "fit" / "estimates.csv")["period"][:3].to_list() == [
        2001,
        2002,
        2003,
    ]


@pytest.mark.slow
def test_users_text_stays_text(cli, tmp_path):
    hostile = "=<script>$x$"
    PANEL.head(36).with_columns(pl.col("area").replace("A1", hostile)).rename(
        {"x": hostile}
    ).write_csv("panel.csv")
    assert cli("area", "fit", "panel.csv", "--covariate", hostile, "--out", "fit").status == 0
    page = (tmp_path / "fit" / "diagnostics.html").read_text(encoding="utf-8")
    assert "<script>" not in page and "&lt;script&gt;" in page
    assert f"'{hostile}" in (tmp_path / "fit" / "estimates.csv").read_text()
