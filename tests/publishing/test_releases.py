"""Tables that are public already."""

import openpyxl
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import industrial_sae as sae
from industrial_sae.publishing.released.folders import read_released
from industrial_sae.reading.periods import may_be_one
from industrial_sae.runs.views import KEYS
from tests.publishing.attack import Attack, census
from tests.publishing.tables import even_table, hidden_of, published
from tests.surveys import random_survey

BY_DIVISION = {"variables": "sales"}
BY_A38 = BY_DIVISION | {"classification": "nace2", "calibrate_by": "A38"}


def with_cheap(district, value=20):
    """The sole firm in A takes its partner from the cheap district."""
    values = {(s, d): [50] * 5 for s in (1011, 2011, 3011) for d in "ABCD"}
    return even_table(values=values | {(1011, "A"): [100], (1011, district): [value] * 5})


@pytest.mark.slow
def test_two_groupings_give_nothing_away_together(tmp_path):
    units, folders = census(3), [tmp_path / "first", tmp_path / "second"]
    published(units, folders[0], BY_DIVISION)
    result = published(units, folders[1], BY_A38, released=folders[0])
    assert Attack(units, folders, ["sales"]).breaches("sales") == []
    assert "first" in str(result)


def test_a_cell_that_a_coarser_grouping_has_pinned_is_listed_with_its_firms(tmp_path):
    units = census(4)
    published(units, tmp_path / "first", BY_A38)
    attack = Attack(units, [tmp_path / "first"], ["sales"])
    assert not attack.is_in_doubt(attack.of("sales", attack.inside("11", "D2")))
    result = published(units, tmp_path / "second", BY_DIVISION, released=tmp_path / "first")
    (firms,) = result.given_away.filter(variable="sales", cell="division 11, district D2")[
        "enterprises"
    ]
    assert set(firms.split(", ")) <= set(units.filter(nace="1101", district="D2")["enterprise"])
    assert "but those below" in str(result) and firms in str(result)


def test_a_revision_shows_nothing_that_was_hidden(tmp_path):
    first = hidden_of(with_cheap("B"), tmp_path / "first")
    assert ("10", "C") in hidden_of(with_cheap("C"), tmp_path / "alone")
    assert hidden_of(with_cheap("C"), tmp_path / "revised", released=tmp_path / "first") == first


@pytest.mark.slow
def test_without_the_earlier_run_every_cell_that_differs_is_blurred(tmp_path):
    units = even_table()
    run = sae.estimate(units, units)
    first = sae.publish(run, tmp_path / "first").table
    units = units.with_columns(pl.col("sales") * (1 + (pl.col("nace") == 1011) * 0.5))
    blind = published(units, tmp_path / "blind", released=tmp_path / "first")
    assert "not at hand" in blind.warnings[-1]
    then, now = (table.filter(area_level="district") for table in (first, blind.table))
    assert now.filter(activity="20")["total"].equals(then.filter(activity="20")["total"])
    # One firm of a cell could have made all of its change of 25.
    assert (now.filter(activity="10")["total"] - 75).abs().is_between(2.4, 4).all()
    told = published(units, tmp_path / "told", released=[tmp_path / "first", run])
    assert told.table["total"][0] == 1300 and not told.table["flag"].count()


@pytest.mark.slow
def test_an_earlier_period_steadies_the_pattern_where_that_is_cheap(tmp_path):
    last, this, released = {"period": "2023"}, {"period": "2024"}, tmp_path / "last"
    first = hidden_of(with_cheap("B"), released, last)
    assert hidden_of(with_cheap("C", 45), tmp_path / "alone", this) != first
    assert hidden_of(with_cheap("C", 45), tmp_path / "steady", this, released=released) == first
    assert not hidden_of(even_table(), tmp_path / "needless", this, released=released)


def test_earlier_figures_hide_what_they_hid_then(tmp_path):
    old, new = with_cheap("B"), even_table()
    earlier = sae.estimate(old, old, period="2023")
    sae.publish(earlier, tmp_path / "last", min_enterprises=6)
    run = sae.estimate(new, new, period="2024")
    sae.publish(run, tmp_path / "this", earlier, released=tmp_path / "last")
    sheet = pl.read_excel(
        tmp_path / "this" / "tables.xlsx", sheet_name="sales", read_options={"header_row": 3}
    )
    assert set(sheet.filter(Activity="20", Area="D")["Total 2023"]) == {"c"}


@pytest.mark.parametrize("lost", ["tables.csv", "tables.xlsx"])
def test_a_folder_that_is_not_whole_is_refused(tmp_path, lost):
    published(even_table(), tmp_path / "first")
    (tmp_path / "first" / lost).write_text("other")
    with pytest.raises(sae.InputError, match=lost):
        published(even_table(), tmp_path / "second", released=tmp_path / "first")


def test_an_earlier_run_that_was_revised_is_not_shown_by_the_old_pattern(tmp_path):
    published(even_table(), tmp_path / "last", {"period": "2023"})
    revised = even_table(values={(1011, "A"): [900, 10, 10, 10, 10]})
    earlier, run = (
        sae.estimate(revised, revised, period="2023"),
        sae.estimate(even_table(), even_table(), period="2024"),
    )
    table = sae.publish(run, tmp_path / "this", earlier, released=tmp_path / "last").table
    cells = table.filter(pl.col("activity") != "20", pl.col("activity") != "30", area="A")
    (whole, _), hidden = cells["earlier_total", "earlier_flag"].rows()
    assert hidden == (None, "confidential") and abs(whole - 1190) >= 0.1 * 890 - 50


@pytest.mark.parametrize("period", ["2024 v2", "2024 2nd estimate"])
def test_a_revision_mark_makes_no_other_period(tmp_path, period):
    first = hidden_of(with_cheap("B"), tmp_path / "first", {"period": "2024 v1"})
    assert (
        hidden_of(even_table(), tmp_path / "out", {"period": period}, released=tmp_path / "first")
        == first
    )


def test_redefined_sectors_are_another_grouping_and_renamed_variables_are_refused(tmp_path):
    def by(*names):
        return {"sectors": pl.DataFrame({"nace": ["10", "20", "30"], "branch": names})}

    units, first = even_table(), tmp_path / "first"
    published(units, first, by("Food", "Food", "Other"))
    again = published(units, tmp_path / "again", by("Other", "Food", "Other"), released=first)
    assert again.table.filter(activity="Food", area="A")["total"].item() == 100
    with pytest.raises(sae.InputError, match="none of the run's variables"):
        published(units.rename({"sales": "turnover"}), tmp_path / "out", released=first)


@pytest.fixture(scope="module")
def series():
    runs = []
    for year in (2021, 2022, 2023):
        directory, sample, *_ = random_survey(year - 2020)
        sample = sample.select("id", "sales", tiny=pl.col("investment") * 1e-9)
        runs.append(sae.estimate(directory, sample, period=year, ratios="r=tiny / sales"))
    return runs


@pytest.mark.slow
def test_all_that_a_folder_shows_is_read_back_in_any_language(series, tmp_path):
    labels = pl.DataFrame({"kind": "variable", "code": ["sales"], "shown_in": "millions"})
    asked = {"labels": labels, "language": "es", "confidential_symbol": ".."}
    sae.publish(series[2], tmp_path / "out", series[:2], **asked)
    shown = pl.read_csv(tmp_path / "out" / "series.csv", infer_schema=False)
    read = read_released(tmp_path / "out")
    assert [each.period for each in read] == ["2023", "2022", "2021"]
    for each in read:
        own = shown.filter(period=each.period).cast({"total": float})
        assert each.table.select(KEYS).equals(own.select(KEYS)) and "employment" in own["variable"]
        assert_frame_equal(each.table[["total"]], own[["total"]], rel_tol=1e-15, abs_tol=0)
        flags = (t.filter(pl.col("variable") != "employment")["flag"] for t in (each.table, own))
        assert pl.Series.equals(*flags)


@pytest.mark.slow
def test_a_workbook_of_lists_alone_is_read_and_a_sorted_one_refused(series, tmp_path):
    """Earlier versions wrote only the lists and the legend."""
    folder = tmp_path / "out"
    sae.publish(series[2], folder, series[1])
    expected, book = read_released(folder), openpyxl.load_workbook(folder / "tables.xlsx")
    for name in set(book.sheetnames) - {"sales", "tiny", "r", "employment"}:
        del book[name]
    book["r"]["C4"], book["r"]["H4"] = "Total 2023", "Total 2022"
    book.create_sheet("Legend")
    book.save(folder / "tables.xlsx")
    for old, new in zip(read_released(folder), expected, strict=True):
        assert old.period == new.period
        assert_frame_equal(old.table, new.table, rel_tol=1e-15, abs_tol=0)
    for upper, lower in zip(book["employment"][5], book["employment"][6], strict=True):
        upper.value, lower.value = lower.value, upper.value
    book.save(folder / "tables.xlsx")
    with pytest.raises(sae.InputError, match="does not match"):
        read_released(folder)


@pytest.mark.slow
def test_a_series_shows_nothing_that_any_of_its_periods_hid(series, tmp_path):
    def shown(folder):
        return {each.period: each.table for each in read_released(tmp_path / folder)}

    # Stricter rules then, so that protecting those periods anew would show more.
    sae.publish(series[0], tmp_path / "2021", min_enterprises=6)
    sae.publish(series[1], tmp_path / "2022", series[0], min_enterprises=5)
    sae.publish(series[2], tmp_path / "anew", series[:2])
    sae.publish(series[2], tmp_path / "2023", series[:2], released=tmp_path / "2022")
    folders = [tmp_path / "2022", tmp_path / "2021"]
    sae.publish(series[2], tmp_path / "both", series[:2], released=folders)

    def revealed(folder, then, period):
        hidden = shown(then)[period].filter(pl.col("total").is_null())
        return shown(folder)[period].join(hidden, on=KEYS, how="semi")["total"].count()

    for period in ("2021", "2022"):
        assert revealed("anew", "2022", period) and shown("2023")[period]["total"].count()
        assert not revealed("2023", "2022", period)
        assert not revealed("both", period, period)


@pytest.mark.parametrize("others", [[2], [0, 2]])
def test_a_later_run_is_not_published_as_an_earlier_one(series, tmp_path, others):
    with pytest.raises(sae.InputError, match="has a period after this run's"):
        sae.publish(series[1], tmp_path / "out", [series[at] for at in others])
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("first", "second", "is_one"),
    [
        *(
            (a, b, True)
            for a, b in [
                ("2003 1st estimate", "2003 2nd estimate"),
                ("r1", "r2"),
                ("2003/04", "2003/2004"),
                ("2003", "2003Q1"),
                ("2003.1", "2003.2"),
                ("2003 March estimate", "2003 June estimate"),
                ("2003/04", "2004"),
                ("1T 2003", "2003 Q1 (revised)"),
                ("03", "2003"),
            ]
        ),
        *(
            (a, b, False)
            for a, b in [
                ("2003 final", "2004 provisional"),
                ("2003Q1", "2003Q2"),
                ("2003/04", "2004/05"),
                ("2003-04", "2003-05"),
                ("jul 2003", "ago 2003"),
                ("1", "2"),
                ("2003 rev. 2005", "2004 rev. 2005"),
                ("1st quarter 2003", "2003-07"),
                ("2003 H1", "2003 H2"),
            ]
        ),
    ],
)
def test_two_labels_are_one_period_unless_they_plainly_differ(first, second, is_one):
    assert may_be_one(first, second) == may_be_one(second, first) == is_one


@pytest.mark.slow
def test_a_release_is_provisional_until_it_is_revised(tmp_path):
    units = even_table()
    run, first = sae.estimate(units, units, period="2023"), tmp_path / "first"
    new = run.recompute(sample=units.select("id", pl.col("sales") * 2))
    tables = [
        sae.publish(run, first),
        sae.publish(run, tmp_path / "sizes", released=first, by="size_class"),
        sae.publish(new, tmp_path / "second", released=first, language="es"),
        sae.publish(new, tmp_path / "told", released=first, status="provisional"),
    ]
    assert [each.table["status"][0] for each in tables] == [
        "provisional",
        "provisional",
        "final",
        "provisional",
    ]
    assert (
        openpyxl.load_workbook(tmp_path / "second" / "tables.xlsx").active["A2"].value
        == "2023, definitivo"
    )
