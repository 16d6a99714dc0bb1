"""The page as a whole: its figures, its safety, and every kind of run."""

import base64
import json
import os
import re
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import polars as pl
import pytest

import industrial_sae as sae
from industrial_sae.review.audit.steps import leading
from tests.review.report.browser import in_chromium, needs_chromium
from tests.surveys import DISTRICTS, random_survey

HOSTILE = "\"'><x-evil>{{7*7}}$\\frac$&amp;"


class Parsed(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.parts = [], []
        self.feed(Path(path).read_text("utf-8"))
        self.text = " ".join(" ".join(self.parts).split())

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        if self.lasttag not in ("style", "script"):
            self.parts.append(data)

    def values(self, name):
        return [attributes[name] for _, attributes in self.tags if name in attributes]

    def charts(self):
        images = [base64.b64decode(source.split(",")[1]) for source in self.values("src")]
        return [ElementTree.fromstring(image) for image in images]


def write_boundaries(path, names):
    features = [
        {
            "properties": {"name": name},
            "geometry": {"type": "Polygon", "coordinates": [[[x, 0], [x + 1, 0], [x, 3], [x, 0]]]},
        }
        for x, name in enumerate(names)
    ]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return path


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    survey = sae.synthetic_survey(3000, sampled=1000, variables=2)
    run = sae.estimate(survey.directory, survey.sample, survey.controls, survey.sectors)
    run.save(folder / "run")
    names = survey.directory["district"].unique().sort().to_list()
    boundaries = write_boundaries(folder / "map.geojson", names)
    return run, folder, sae.report(folder / "run", folder / "report.html", boundaries)


def test_the_page_holds_the_figures_and_needs_nothing_else(stored):
    run, _, path = stored
    page = Parsed(path)
    for row in run.estimates.filter(
        (pl.col("activity_level") == "all")
        | ((pl.col("activity_level") == "branch") & (pl.col("area") == "all"))
    ).to_dicts():
        robust = row["robust_rmse"] / row["total"]
        figures = "{total:,.0f} {0:.1%} {lower:,.0f} to {upper:,.0f} {cv:.1%}".format(robust, **row)
        assert figures.replace("-", "−") in page.text
    for words in ("Confidential", "Audit passed", "Every file matches its hash", "Goodness of fit"):
        assert words in page.text
    ids = page.values("id")
    assert len(set(ids)) == len(ids)
    assert set(page.values("href")) <= {f"#{name}" for name in ids}
    assert len(page.charts()) == 11
    tags = [tag for tag, _ in page.tags]
    assert (tags.count("path"), tags.count("use"), tags.count("script")) == (20, 80, 2)
    assert os.name == "nt" or path.stat().st_mode & 0o077 == 0


@pytest.mark.slow
def test_users_text_stays_text(tmp_path):
    directory, sample, *_ = random_survey(1)
    marked = pl.col("id") + HOSTILE
    directory = directory.with_columns(marked, pl.col("province") + HOSTILE)
    district = directory["district"][0]
    directory = directory.with_columns(pl.col("district").replace(district, "$a^$<x-evil>&漢"))
    sample = sample.select(marked, "atypical", pl.col("sales").alias(HOSTILE))
    run = sae.estimate(directory, sample, title=f"T{HOSTILE}\u202e", period=f"P{HOSTILE}")
    run = run.recompute(run.fits["subclass"][0], model="ratio", reason=f"R{HOSTILE}")
    boundaries = write_boundaries(tmp_path / "map", ["$a^$<x-evil>&漢", f"G{HOSTILE}\ud800"])
    page = Parsed(sae.report(run, tmp_path / "report.html", boundaries))
    assert "x-evil" not in [tag for tag, _ in page.tags]
    assert all(f"{start}{HOSTILE}" in page.text for start in "TPRG")
    assert run.notes.filter(kind="influential")["id"][0] in page.text
    assert "\u202e" not in page.text
    assert "$a^$<x-evil>&漢" in page.charts()[0].itertext()


@pytest.mark.slow
def test_a_sector_is_shown_with_its_code_and_name(tmp_path):
    survey = sae.synthetic_survey(600, variables=1)
    labels = pl.DataFrame({"kind": ["sector"], "code": ["25"], "label": [HOSTILE]})
    run = sae.estimate(
        survey.directory, survey.sample, labels=labels, classification="nace2", language="es"
    )
    text = Parsed(sae.report(run, tmp_path / "report.html")).text
    assert f" 25 {HOSTILE} " in text and " 10 Food " in text and "10 10 Food" not in text


@pytest.mark.slow
def test_the_worst_totals_are_named_by_their_labels(tmp_path):
    labels = pl.DataFrame({"kind": "variable", "code": "investment", "label": ["Outlay"]})
    survey = random_survey(1, sectors=True)
    run = sae.estimate(*survey, labels=labels, calibration="none", prediction="projective")
    text = Parsed(sae.report(run, tmp_path / "report.html")).text
    assert re.search(r"The worst: Outlay, [^;]* reported; Outlay, ", text)


def odd_survey(kind):
    directory, sample, *_ = random_survey(2)
    sample = sample.drop("sales", "investment")
    if kind == "zeros":
        sample = sample.with_columns(profit=0.0)
    elif kind == "census":
        sample = directory.select("id", profit=pl.col("employment") ** 2 - 9)
    elif kind == "one district":
        directory = directory.with_columns(district=pl.lit("D"), province=pl.lit("P"))
    elif kind == "many provinces":
        directory = directory.with_columns(province="district")
    return directory, sample


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "settings", "words"),
    [
        ("losses", {"estimator": "pooled"}, "pooled all activities"),
        ("losses", {"estimator": "ratio", "calibration": "none"}, "The run is not calibrated"),
        ("zeros", {}, "Not made"),
        ("zeros", {"estimator": "pooled"}, "Not made"),
        ("census", {}, "No small unit is predicted"),
        ("one district", {}, "1 district in 1 province"),
        ("many provinces", {}, "none further from 1"),
    ],
)
def test_every_kind_of_run_has_a_report(tmp_path, kind, settings, words):
    run = sae.estimate(*odd_survey(kind), **settings)
    boundaries = write_boundaries(tmp_path / "map", [*DISTRICTS, "D"])
    text = Parsed(sae.report(run, tmp_path / "report.html", boundaries)).text
    assert words in text
    assert not re.search(r"\b(nan|inf|null)\b|None[^. ]", text)


@pytest.mark.slow
def test_the_command_lists_what_does_not_match(cli, tmp_path):
    sae.estimate(*odd_survey("zeros")).save("run")
    lacking, *others = DISTRICTS
    write_boundaries(tmp_path / "map", [*others, "Atlantis"])
    status, _, errors = cli("report", "run", "--boundaries", "map")
    assert status == 0
    for text in (errors, Parsed("run/report.html").text):
        assert f"no shape: {lacking}" in text
        assert "no district: Atlantis" in text
    assert cli("audit", "run").status == 0
    assert cli("report", "run", "--out", "map").status == 2
    assert cli("report", "nowhere").status == 2
    assert not Path("nowhere").exists()


@pytest.mark.slow
def test_a_changed_run_gets_a_report_that_says_so(cli):
    run = sae.estimate(*odd_survey("zeros"))
    run.save("run")
    Path("run/fits.csv").write_text("changed")
    assert cli("report", "run").status == 1
    assert "Do not sign" in Parsed("run/report.html").text
    run.estimates.drop("total").write_parquet("run/estimates.parquet")
    status, _, errors = cli("report", "run")
    assert status == 2
    assert "does not match its hash" in errors


@pytest.mark.slow
@needs_chromium
def test_a_browser_shows_every_chart_and_fits_a_phone(stored, tmp_path):
    probe = """return [
        all('img').filter(image => image.naturalWidth).length,
        all('use').filter(shape => shape.getBBox().width).length,
        all('html, .scroll').filter(box => box.scrollWidth > box.clientWidth).length]"""
    assert in_chromium(stored[2], probe, tmp_path, width=375) == [11, 80, 0]


@pytest.mark.slow
def test_the_demo_ends_with_its_report(cli):
    status, _, errors = cli("demo")
    assert status == 0
    assert str(Path("demo/report.html")) in errors.splitlines()[-1]
    assert Path("demo/report.html").stat().st_size < 5e6
    assert "The same, per employee" in Parsed("demo/report.html").text


@pytest.mark.slow
def test_last_year_stands_beside_and_the_audit_leads(tmp_path):
    first = sae.synthetic_survey(1500, variables=3, districts=4)
    second = first.next_year()
    sae.estimate(first.directory, first.sample, period=2003).save(tmp_path / "2003")
    sample = second.sample.with_columns(
        pl.col("value_added")
        * pl.when(pl.col("weight") > 1, pl.int_range(pl.len()) == pl.col("weight").arg_max())
        .then(300)
        .otherwise(1)
    )
    run = sae.estimate(
        second.directory, sample.select("id", "value_added"), previous=tmp_path / "2003"
    )
    page = Parsed(sae.report(run, tmp_path / "report.html"))
    row = (
        sae.compare(tmp_path / "2003", run)
        .sectors.filter(variable="value_added", area="all")
        .row(0)
    )
    assert f"{row[6]:,.0f} {row[10]:+.1f}%".replace("-", "−") in page.text
    for lead in (cause.worded({})["lead"] for cause in leading(sae.audit(run))):
        assert page.text.count(lead) == 2
    assert sample["id"][sample["weight"].arg_max()] in page.charts()[-1].itertext()
