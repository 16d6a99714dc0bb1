"""The quality report, and an area's public page."""

import html
import re
import shutil
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import industrial_sae as sae
from tests.models.test_counts import EXPORTERS, population, survey_of
from tests.surveys import SMALL_CASE

SETTINGS = {"preset": "recommended", "counts": EXPORTERS, "ratios": {"share": "exporters / units"}}


def untidy_survey():
    """Five closed, eight silent, three large ones absent, and six blanks among the rest."""
    directory, sample = survey_of(population(1, 900))
    small, row = sample.filter(weight=4), pl.int_range(pl.len())
    small = small.with_columns(
        closed=row < 5,
        turnover=pl.when(row >= 13).then("turnover"),
        exports=pl.when(row >= 19).then("exports"),
    )
    return directory, pl.concat(
        [small, sample.filter(weight=1).slice(3).with_columns(closed=False)]
    )


def value(quality, indicator, variable="all", area="all"):
    return quality.filter(indicator=indicator, variable=variable, area=area)["value"].item()


def text_of(path):
    page = re.sub("(?s)<style>.*</style>", "", path.read_text("utf-8"))
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", page)).split())


@pytest.fixture(scope="module")
def run():
    return sae.estimate(*untidy_survey(), period=2025, **SETTINGS)


def test_the_rates_are_those_of_their_definitions(run, tmp_path):
    sae.publish(run, tmp_path / "public", language="es")
    quality, sample = pl.read_csv(tmp_path / "public" / "quality.csv"), run.inputs.sample
    assert quality.columns[:4] == ["indicator", "variable", "area", "value"]
    asked, weights = len(sample) + 3, sample["weight"].sum() + 3
    answered, of_answered = asked - 5 - 8 - 3, weights - 20 - 32 - 3
    expected = {
        ("unit_response_rate", "all"): answered / (asked - 5),
        ("weighted_unit_response_rate", "all"): of_answered / (weights - 20),
        ("over_coverage_rate", "all"): 20 / weights,
        ("item_response_rate", "turnover"): 1,
        ("item_response_rate", "exports"): 1 - 6 / answered,
        ("weighted_item_response_rate", "exporters"): 1 - 24 / of_answered,
        ("edit_rate", "exports"): 0,
        ("imputation_rate", "exports"): 6 / answered,
        ("imputation_rate", "turnover"): 0,
    }
    for key, rate in expected.items():
        assert value(quality, *key) == pytest.approx(rate, abs=5e-5), key
    table = pl.read_csv(tmp_path / "public" / "tables.csv").filter(variable="exports")
    assert value(quality, "hidden_share", "exports") == pytest.approx(
        table["total"].is_null().mean(), abs=5e-5
    )
    assert value(quality, "median_cv", "exports") == pytest.approx(
        table["robust_cv"].median(), abs=5e-5
    )
    page = text_of(tmp_path / "public" / "quality.html")
    assert f"{answered} respondieron, 5 habían cerrado y 11 no respondieron" in page
    assert f"{100 * answered / (asked - 5):.1f} %".replace(".", ",") in page
    assert "Confidential" not in page and not re.search(r"\bu\d+\b", page)


@pytest.mark.parametrize("giant", [1, 30, 3000])
def test_an_observed_share_leaves_the_largest_answer_in_doubt(tmp_path, giant):
    directory, sample = untidy_survey()
    sample = sample.with_columns(
        sample["turnover"].clone().scatter(-1, giant * sample["turnover"][-1])
    )
    run = sae.estimate(directory, sample, variables="turnover")
    made = sae.publish(run, tmp_path / "public")
    rows = made.quality.filter(indicator="observed_share", area_level="district")
    totals = made.table.filter(activity="all", area_level="district").select("area", shown="total")
    answers = run.inputs.sample.group_by(area=pl.col("district").cast(pl.String)).agg(
        largest=pl.max("turnover"), observed=pl.sum("turnover")
    )
    rows = rows.join(totals, on="area").join(answers, on="area")
    # Beside a giant, the other districts' shares would give its district's by subtraction.
    assert len(rows) >= 4 if giant < 1000 else rows.is_empty()
    assert rows["shown"].count() == len(rows)
    assert (rows["rounded_to"] * rows["shown"] >= 2 * 0.1 * rows["largest"]).all()
    assert (
        (rows["value"] - rows["observed"] / rows["shown"]).abs() <= rows["rounded_to"] / 2 + 1e-9
    ).all()


@pytest.mark.slow
def test_a_revision_reports_its_edits_and_its_size_from_the_published_figures(run, tmp_path):
    first = sae.publish(run, tmp_path / "first").table
    answered = run.inputs.sample.drop_nulls("turnover")
    late = run.inputs.sample.filter(pl.col("turnover").is_null(), ~pl.col("closed")).head(2)
    changes = pl.concat(
        [answered.head(60).select("id", pl.col("turnover") * 1.3), late.select("id", turnover=99.0)]
    )
    final = sae.publish(
        run.recompute(sample=changes), tmp_path / "final", released=tmp_path / "first"
    )
    assert value(final.quality, "edit_rate", "turnover") == pytest.approx(
        60 / (len(answered) + 2), abs=5e-5
    )
    both = first.join(final.table, on=first.columns[:5]).filter(variable="turnover", activity="all")
    both = both.drop_nulls("total_right")
    revised = final.quality.filter(indicator="revision", variable="turnover")["area", "value"].join(
        both, on="area", how="full"
    )
    assert revised["value"].abs().max() > 0.01
    assert revised["value"].to_numpy() == pytest.approx(
        (revised["total_right"] / revised["total"] - 1).to_numpy(), abs=5e-5
    )
    assert "revision" in text_of(tmp_path / "final" / "quality.html")


@pytest.mark.slow
def test_one_late_answer_is_blurred_on_every_public_page_until_it_is_waived(run, tmp_path, caplog):
    def region(table):
        return table.filter(variable="turnover", activity="all", area_level="region")["total"][0]

    answer = region(sae.publish(run, tmp_path / "first").table) / 4
    silent = run.inputs.sample.filter(pl.col("turnover").is_null(), ~pl.col("closed")).head(1)
    later = run.recompute(sample=silent.select("id", turnover=answer))
    assert "with --released" in " ".join(sae.publish(later, tmp_path / "alone").warnings)
    final = sae.publish(later, tmp_path / "final", released=tmp_path / "first")
    assert abs(region(final.table) - region(later.estimates)) > 0.09 * answer
    assert not any("--released" in warning for warning in final.warnings)
    page = later.explain(area="region", public=True, released=tmp_path / "final")
    assert region(final.table) in numbers(str(page))
    later.explain(area="region", public=True)
    assert "do not release this page" in caplog.text
    waived = sae.publish(
        later, tmp_path / "waived", released=tmp_path / "first", waivers=silent["id"].to_list()
    )
    assert region(waived.table) == pytest.approx(region(later.estimates), rel=0.005)


def test_a_table_on_request_and_noise_get_their_report_too(run, tmp_path):
    made = sae.publish(
        run, tmp_path / "sizes", by="size_class", protection="noise", key=tmp_path / "key"
    )
    assert set(made.quality["area"]) == {"all"}
    assert value(made.quality, "noisy_share", "turnover") == pytest.approx(
        made.table.filter(variable="turnover")["flag"].eq_missing("noisy").mean(), abs=5e-5
    )


def numbers(text):
    return {
        float(found.replace(",", "")) for found in re.findall(r"\d[\d,]*\.?\d*(?![\d.,]*%)\b", text)
    }


@pytest.mark.slow
def test_an_area_s_page_has_the_public_figures_and_no_others(cli):
    units = population(3, 900)
    units = units.with_columns(
        turnover=pl.when(id="u0").then(1e7).otherwise("turnover"),
        employment=pl.when(id="u0").then(99).otherwise("employment"),
    )
    dominated = units["district"][0]
    earlier = sae.estimate(*survey_of(units, 1), period=2024, **SETTINGS)
    earlier.save("2024")
    grown = units.with_columns(pl.col("exports") * 2)
    sae.estimate(*survey_of(grown, 1), period=2025, previous="2024", **SETTINGS).save("2025")
    table = sae.publish("2025", "public", "2024").table.filter(activity="all")
    for area in (dominated, "P1", "region"):
        done = cli(
            "explain",
            "2025",
            "--area",
            area,
            "--public",
            "--released",
            "public",
            "--out",
            "page.html",
        )
        own = table.filter(area=area.replace("region", "all"))
        assert done.status == 0 and not re.search(r"\bu\d+\b", done.out)
        public = {*own["total", "lower", "upper"].to_numpy().ravel(), 2024, 2025, 19, 20}
        for text in (done.out, text_of(Path("page.html"))):
            shown = numbers(re.sub(r"\b[DP]\d\b", "", text))
            assert shown <= public | set(table.filter(area_level="province")["total"]) | set(
                table.filter(area="all")["total"]
            )
            assert own.filter(variable="exports")["total"].item() in shown
            assert "Since 2024" in text and ("a clear change" in text or area != "region")
    hidden = cli("explain", "2025", "--area", dominated, "--public")
    assert re.search(r"turnover +confidential", hidden.out) and "--released" in hidden.err
    assert (
        hidden.out
        == cli("explain", "2025", "--area", dominated, "--public", "--released", "public").out
    )
    assert "Cómo leer" in str(
        sae.load("2025").explain(area="P1", public=True, released="public", language="es")
    )
    for wrong, message in (
        (["2024", "--public", "--released", "public"], "is not this run's yearbook"),
        (["2025", "--public", "--area", "Nowhere"], "has no 'Nowhere'"),
        (["2025", "--public", "--subclass", "1010"], "no public page"),
        (["2025", "--area", "P1", "--out", "page.html"], "Add --public"),
    ):
        done = cli("explain", *wrong)
        assert done.status == 2 and message in done.err


@pytest.mark.parametrize("of_silent", ["blank", "zero", "one", "as drawn", "adjusted"])
def test_the_weighted_response_rate_has_the_weights_as_drawn(tmp_path, of_silent):
    """One division is drawn at 1 in 10 and half of it answers; the other at 1 in 2, with 90%."""
    row = np.arange(1500)
    is_first, staff = row < 1000, 1 + row % 7
    weight, response = np.where(is_first, 10, 2), np.where(is_first, 0.5, 0.9)
    answers = row // weight % 10 < 10 * response
    silent = {"blank": np.nan, "zero": 0, "one": 1, "as drawn": weight}.get(
        of_silent, weight / response
    )
    units = pl.DataFrame(
        {
            "id": row,
            "nace": np.where(is_first, "10110", "25110"),
            "province": "P",
            "district": "A",
            "employment": staff,
            "sales": np.where(answers, staff * 10.0 + row % 11, np.nan),
            "weight": np.where(answers, weight / response, silent),
        }
    ).fill_nan(None)
    sample = units.filter(row % weight == 0).select("id", "sales", "weight")
    made = sae.publish(sae.estimate(units.drop("sales", "weight"), sample), tmp_path / "public")
    true = (1000 * 0.5 + 500 * 0.9) / 1500
    assert value(made.quality, "weighted_unit_response_rate") == pytest.approx(true, abs=1e-4)


@pytest.mark.parametrize("has_digests", [True, False])
def test_a_released_file_that_is_cut_or_damaged_is_refused(run, tmp_path, has_digests):
    folder = tmp_path / "public"
    if has_digests:
        sae.publish(run, folder)
    else:
        release = SMALL_CASE.parent / "releases" / "209b63c"
        run = sae.load(release / "provisional")
        shutil.copytree(release / "public" / "provisional", folder)

    def page():
        return str(run.explain(area="region", public=True, released=folder))

    sound = page()
    for name in ("quality.csv", "tables.csv", "tables.xlsx"):
        whole = (folder / name).read_bytes()
        half = len(whole) // 2
        damaged = [b"", whole[:half], whole[: whole.index(b"\n", half) + 1], whole[:-3]]
        if name == "tables.xlsx":  # a checksum that the parser would not look at
            at = whole.index(b"PK\x01\x02") + 16
            damaged.append(whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :])
        elif has_digests:
            damaged.append(whole.replace(b",0.0", b",0.1", 1))
        for content in damaged:
            (folder / name).write_bytes(content)
            with pytest.raises(sae.InputError, match=r"(?s)(quality|tables)\..*as they were"):
                page()
        as_on_windows = b"\xef\xbb\xbf" + whole.replace(b"\n", b"\r\n")
        (folder / name).write_bytes(whole if name == "tables.xlsx" else as_on_windows)
        assert page() == sound
