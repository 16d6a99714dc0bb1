"""The report's grid, clicked through in a browser and held against the run."""

import shlex
from pathlib import Path

import polars as pl
import pytest

import industrial_sae as sae
from tests.review.report.browser import in_chromium, needs_chromium
from tests.surveys import random_survey

pytestmark = [pytest.mark.slow, needs_chromium]
ASKED = {"variables": ["value_added", "net_sales"], "preset": "recommended"}


@pytest.fixture(scope="module")
def slipped(tmp_path_factory):
    """The second year, in which one large firm gave its sales in euros for thousands."""
    folder, first = tmp_path_factory.mktemp("grid"), sae.synthetic_survey(3000, sampled=1000)
    second, asked = first.next_year(), ASKED | {"archive": folder / "archive"}
    firm = second.sample.drop_nulls("net_sales").sort("net_sales", descending=True)["id"][60]
    sales = pl.when(id=firm).then(pl.col("net_sales") * 1000).otherwise("net_sales")
    sae.estimate(first.directory, first.sample, first.controls, first.sectors, period=1, **asked)
    sample = second.sample.with_columns(net_sales=sales)
    run = sae.estimate(
        second.directory,
        sample,
        None,
        second.sectors,
        period=2,
        survey_estimator="assisted",
        **asked,
    )
    return run, firm, sae.report(run, folder / "report.html")


def figure(text):
    return float(text.replace(",", "").replace("−", "-").rstrip("%"))


def test_the_oddest_cell_leads_to_the_slip_and_to_a_command_that_mends_it(slipped, cli, tmp_path):
    run, firm, page = slipped
    probe = """choose('#grid-variable', 1);
        all('#grid .district .up3.doubted').find(td => td.textContent.includes('999')).click();
        return [rows('#grid-firms')[1], all('#grid-doubts b').map(b => b.textContent),
                all('#grid-detail pre').map(pre => pre.textContent)]"""
    largest, doubted, (explain, fix, recompute) = in_chromium(page, probe, tmp_path)
    assert largest[:2] == [firm, "answered"] and doubted[0] == firm
    assert firm in cli(*shlex.split(explain)[1:]).out
    answer = run.inputs.sample.filter(id=firm)["net_sales"].item()
    Path("fix.csv").write_text(fix.replace("NEW VALUE", str(answer / 1000)))
    assert cli(*shlex.split(recompute)[1:]).status == 0


def test_every_cell_and_margin_shows_the_run_s_own_figures(slipped, tmp_path):
    run, _, page = slipped
    probe = """return all('#grid tbody td').map(cell => { cell.click(); return [
        all('#grid-detail pre')[0]?.textContent, rows('#grid-figures'), rows('#grid-parts'),
        rows('#grid-firms').slice(1)] }).filter(found => found[0])"""
    shown, units = in_chromium(page, probe, tmp_path), sae.values(run)
    rows = run.estimates.filter(
        pl.col("activity_level").is_in(["branch", "all"]), variable="value_added"
    )
    assert len(shown) == len(rows)
    for command, figures, parts, firms in shown:
        words = shlex.split(command)
        flags = dict(zip(words[3::2], words[4::2], strict=True))
        level, _, area = flags["--area"].rpartition("=")
        level, area = ("region", "all") if area == "region" else (level or "district", area)
        sector = flags.get("--sector", "all")
        row = rows.filter(activity=sector, area_level=level, area=area).row(0, named=True)
        texts = [figures[0][1], *figures[1][1].split(" to "), parts[0][1]]
        true = [row[name] for name in ("total", "lower", "upper", "observed")]
        assert list(map(figure, texts)) == pytest.approx(true, abs=0.51)
        assert sum(figure(text) for _, text in parts) == pytest.approx(row["total"], abs=1.5)
        inside = units.filter(
            pl.col("id").is_not_null(),
            sector == "all" or pl.col("branch") == sector,
            level == "region" or pl.col(level) == area,
        )
        largest = inside["value_added"].abs().sort(descending=True).head(5)
        assert [abs(figure(firm[2])) for firm in firms] == pytest.approx(
            largest.filter(largest > 0).to_list(), abs=0.51
        )


def test_it_works_from_the_keyboard_and_shows_the_same_grid_without_scripts(slipped, tmp_path):
    grid = "all('#grid tbody td').map(c => c.textContent.trim() + c.className.match(/\\w+\\d/))"
    probe = f"""const first = {grid};
        all('#grid td[tabindex]')[0].focus();
        'ArrowDown ArrowDown ArrowLeft End Home ArrowRight Enter'.split(' ').forEach(press);
        const title = all('#grid-detail h3')[0].textContent;
        choose('#grid-colouring', 2);
        const lines = rows('#grid');
        return [first, title, lines[0][2] + ', ' + lines[3][0], lines[1][1]]"""
    first, title, expected, cv = in_chromium(slipped[2], probe, tmp_path)
    region = slipped[0].estimates.filter(variable="value_added", activity="all", area="all")
    assert title == expected and int(cv) == round(
        100 * (region["robust_rmse"] / region["total"]).item()
    )
    probe = f"return [{grid}, all('#grid-detail')[0].hidden]"
    assert in_chromium(slipped[2], probe, tmp_path, sandbox='sandbox="allow-same-origin"') == [
        first,
        True,
    ]


def test_users_text_stays_text_in_the_grid(tmp_path):
    hostile = "</script><img src=x onerror=alert(1)><!--"
    directory, sample, *_ = random_survey(1)
    directory = directory.with_columns(pl.col("id", "district").cast(pl.String) + hostile)
    run = sae.estimate(
        directory, sample.select(pl.col("id") + hostile, pl.col("sales").alias(hostile))
    )
    probe = "return [all('#review img').length, rows('#grid-firms')[1][0]]"
    images, firm = in_chromium(sae.report(run, tmp_path / "page.html"), probe, tmp_path)
    assert images == 0 and firm.endswith(hostile)
