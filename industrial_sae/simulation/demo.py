"""The demo survey as ordinary files, and the pages that show what the methods gain on it."""

from importlib.resources import files
from pathlib import Path
from typing import Any

import polars as pl

from industrial_sae.display.text import Page, quoted
from industrial_sae.planning.plan import plan
from industrial_sae.run import estimate, load
from industrial_sae.runs.record import RunRecord
from industrial_sae.settings.base import INPUT_TABLES
from industrial_sae.settings.yearly import Settings
from industrial_sae.simulation.reclassifying import new_codes, synthetic_correspondence
from industrial_sae.simulation.synthetic import SyntheticSurvey, synthetic_survey
from industrial_sae.support.writing import new_folder, write_csv
from industrial_sae.survey.names import ALL

NEXT_YEAR = "2004"


def write_demo(folder: Path) -> Path:
    """Write two years' inputs and the truth behind them, and return the first's survey.toml."""
    first = synthetic_survey()
    second = first.next_year()
    settings = (files(__package__) / "demo_survey.toml").read_text("utf-8")
    linked = settings.replace('period = "2003"', f'period = "{NEXT_YEAR}"').replace(
        'archive = "archive"', 'archive = "../archive"'
    )
    labels = (files(__package__) / "demo_labels.csv").read_bytes()
    with new_folder(folder) as draft:
        (draft / NEXT_YEAR).mkdir()
        for place, survey, text in (
            (draft, first, settings),
            (draft / NEXT_YEAR, second, linked),
        ):
            for name in (*INPUT_TABLES, "population", "true_totals"):
                write_csv(getattr(survey, name), place / f"{name}.csv")
            (place / "labels.csv").write_bytes(labels)
            (place / "survey.toml").write_bytes(text.encode())
        _write_recoded(second, draft / NEXT_YEAR)
        write_csv(_with_slips(first.sample), draft / "sample_with_slips.csv")
    return folder / "survey.toml"


def _write_recoded(survey: SyntheticSurvey, folder: Path) -> None:
    """Write the directory again, with municipalities and the codes of a synthetic new NACE."""
    table = synthetic_correspondence(survey.directory["nace"])
    units = survey.directory.join(
        survey.population["id", "net_sales"], on="id", maintain_order="left"
    )
    town = pl.format("{} {}", "district", pl.col("id").str.tail(3).cast(pl.Int64) % 3 + 1)
    recoded = survey.directory.with_columns(new_codes(units, table, "net_sales"), municipality=town)
    write_csv(recoded, folder / "directory_recoded.csv")
    write_csv(table, folder / "correspondence.csv")


def _with_slips(sample: pl.DataFrame) -> pl.DataFrame:
    """Put reporting errors into the net sales of three large firms.

    One gives euros for thousands, one a month's sales, and one none.
    """
    ranked = sample.drop_nulls("net_sales").sort("value_added", descending=True, nulls_last=True)
    slips = dict(zip(ranked["id"].gather([300, 20, 45]), (1000.0, 1 / 12, 0.0), strict=True))
    factor = pl.col("id").replace_strict(slips, default=1.0, return_dtype=pl.Float64)
    return sample.with_columns((pl.col("net_sales") * factor).round(1))


def gains_page(folder: Path, sources: dict[str, Any], settings: Settings) -> Page:
    """Show the district totals' true errors under both presets, by where the controls come from."""
    given: dict[str, Any] = sources | settings.model_dump(exclude_unset=True, exclude={"archive"})
    best: dict[str, Any] = {"preset": "recommended"}
    with_tax = best | {"register": (register := folder / "register.csv")}
    none: dict[str, Any] = {"controls": None}
    default = estimate(**given | none)
    of_survey = default.calibration.select("variable", "sector", "province", total="control")
    ways: dict[str, tuple[RunRecord | None, dict[str, Any]]] = {
        "controls.csv, which is near the truth": (load(folder / "run"), {}),
        "the survey's own estimator": (default, {"controls": of_survey}),
        "the assisted estimator": (None, {"controls": None, "survey_estimator": "assisted"}),
    }
    truth = pl.read_csv(folder / "true_totals.csv").select(
        "variable", area="district", true="total"
    )

    def error_of(run: RunRecord) -> str:
        districts = run.estimates.filter(activity_level=ALL, area_level="district")
        both = districts.join(truth, on=["variable", "area"]).filter(variable=settings.variables[0])
        return f"{both.select((pl.col('total') / pl.col('true') - 1).abs().mean()).item():.2%}"

    page = Page()
    page.heading(
        f"The demo's truth is known. Mean error of the districts' {settings.variables[0]}, in this"
        " one sample:"
    )
    rows = []
    for way, (published, controls) in ways.items():
        runs = [estimate(**given | controls | preset) for preset in (best, with_tax)]
        rows.append([way, *map(error_of, (published or estimate(**given | controls), *runs))])
    page.table(["controls from", "published method", "recommended", "with the tax register"], rows)
    page.say("The demo's run is the first figure. Controls from the survey itself are as below it.")
    page.say(f"For the last column, add to the run: --preset recommended --register {register}")
    return page


def planning_page(folder: Path) -> Page:
    """Show what a planned sample of the same size would gain in the second year."""
    directory, run = folder / NEXT_YEAR / "directory.csv", load(folder / "run")
    size = len(run.inputs.sample)
    expected = plan(directory, previous=run, size=size).expected
    districts = expected.filter(activity_level=ALL, area_level="district")
    cvs = districts.group_by("variable").agg(
        pl.col("expected_cv").median() / pl.col("current_cv").median()
    )
    page = Page("")
    page.say(
        "A planned sample of the same size would leave about"
        f" {cvs['expected_cv'].to_numpy().mean():.0%} of the districts' error:"
    )
    page.say(f"  industrial-sae plan {quoted(folder / NEXT_YEAR / 'survey.toml')} --size {size}")
    return page
