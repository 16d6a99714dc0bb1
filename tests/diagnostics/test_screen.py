"""Selective editing: the list, the rules, and the round trip through a workbook."""

import shutil
import subprocess

import numpy as np
import openpyxl
import polars as pl
import pytest
from scipy import integrate, stats

import industrial_sae as sae
from industrial_sae.diagnostics.screening.slips import Expectation
from tests.surveys import SMALL_CASE

OFFICE = SMALL_CASE.parents[2] / "shared" / "cases" / "office" / "slips-not-found"
BEST = {"preset": "recommended"}


def survey(seed=0, size=1500):
    rng = np.random.default_rng(seed)
    staff, district = np.ceil(rng.lognormal(2, 1, size)), rng.integers(0, 6, size)
    sales = staff * rng.lognormal(11, 0.6, size)
    units = pl.DataFrame(
        {
            "id": [f"{at:04}" for at in range(size)],
            "nace": rng.choice(["1011", "1071", "2511", "2562"], size),
            "province": [f"P{d // 3}" for d in district],
            "district": [f"D{d}" for d in district],
            "employment": staff,
            "sales": sales.round(),
            "costs": (sales * rng.lognormal(-2, 0.15, size)).round(),
            "vat": sales * rng.lognormal(0, 0.1, size),
        }
    )
    sample = units.filter((staff >= 20) | (rng.random(size) < 0.3)).select("id", "sales", "costs")
    return units.drop("sales", "costs", "vat"), sample, units.select("id", "vat")


DIRECTORY, SAMPLE, REGISTER = survey()
LARGE = SAMPLE.sort("sales", descending=True)["id"].to_list()


def edited(sample, unit, **values):
    is_it = pl.col("id") == unit
    return sample.with_columns(
        pl.when(is_it).then(own).otherwise(name).alias(name) for name, own in values.items()
    )


def answer(unit, name="sales"):
    return SAMPLE.filter(id=unit)[name].item()


def screened(sample, directory=DIRECTORY, **settings):
    return sae.screen(directory, sample, **{"register": REGISTER} | BEST | settings)


def test_a_right_answer_s_density_is_a_two_piece_t():
    own = Expectation(np.array([1.0]), np.array([[0.5], [2.0]]), np.array([-1]))
    assert integrate.quad(lambda log: own.density(np.array([log]))[0], -np.inf, np.inf)[
        0
    ] == pytest.approx(1)
    assert own.density(np.array([4.0]))[0] == pytest.approx(stats.t.pdf(1.5, 3) / 1.25)


@pytest.mark.parametrize(
    ("times", "cause"),
    [
        (1000, "1,000 times too high"),
        (1e-3, "in thousands"),
        (10, "a digit too many"),
        (1 / 12, "a "),
        (0, "zero"),
        (-1, "the wrong sign"),
    ],
)
def test_a_slip_heads_the_list_with_its_cause(times, cause):
    true = answer(unit := LARGE[15])
    first = screened(edited(SAMPLE, unit, sales=true * times)).table.row(0, named=True)
    assert (first["id"], first["variable"], first["call"]) == (unit, "sales", True)
    assert first["cause"].startswith(cause) and first["expected"] == pytest.approx(true, rel=0.3)
    assert first["suggested"] == (pytest.approx(true, rel=0.2) if times else None)
    assert "mainly from its vat" in first["reason"]


def test_swapped_digits_swapped_columns_and_a_whole_enterprise_are_told_apart():
    digits = next(unit for unit in LARGE if f"{answer(unit):.0f}"[:2] in ("17", "18", "19"))
    text, columns, plant = f"{answer(digits):.0f}", LARGE[30], LARGE[60]
    sample = edited(SAMPLE, digits, sales=float(text[1] + text[0] + text[2:]))
    sample = edited(sample, columns, sales="costs", costs="sales")
    others = DIRECTORY.join(SAMPLE, on="id", how="anti").sort("employment")["id"].tail(5).to_list()
    directory = DIRECTORY.with_columns(
        enterprise=pl.when(pl.col("id").is_in([plant, *others])).then(pl.lit("G"))
    )
    whole = (
        directory.filter(enterprise="G")["employment"].sum()
        / directory.filter(id=plant)["employment"][0]
    )
    sample = edited(sample, plant, sales=pl.col("sales") * whole, costs=pl.col("costs") * whole)
    rows = screened(sample, directory).table.filter("call", variable="sales")
    found = {
        unit: (cause, pytest.approx(meant))
        for unit, cause, meant in rows["id", "cause", "suggested"].rows()
        if meant
    }
    assert found[digits] == ("swapped digits", answer(digits))
    assert found[columns] == ("swapped columns", answer(columns))
    assert found[plant] == ("the whole enterprise", answer(plant))


@pytest.mark.parametrize("source", ["peers", "previous", "a part of the returns"])
def test_it_needs_no_register(source):
    unit, asked = LARGE[5], {"register": None}
    sample = edited(
        SAMPLE, unit, sales=pl.col("sales") * (4 if source == "previous" else 1000)
    ).drop("costs")
    if source == "previous":
        last = SAMPLE.with_columns(
            pl.col("sales") * np.random.default_rng(1).lognormal(0, 0.05, len(SAMPLE))
        )
        asked["previous"] = sae.estimate(DIRECTORY, last)
    elif source != "peers":
        sample = pl.concat([sample.head(12), sample.filter(id=unit)])
    first = screened(sample, **asked).table.row(0, named=True)
    assert (
        first["id"] == unit
        and first["call"]
        and ("previous" in first["reason"]) == (source == "previous")
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_the_calls_remove_the_harm_and_clean_answers_get_few(seed):
    (directory, clean, register), rng = survey(seed), np.random.default_rng(seed)
    times = rng.choice([1, 1e-3, 10, 0], (2, len(clean)), p=[0.97, 0.01, 0.01, 0.01])
    wrong = clean.with_columns(pl.col("sales") * times[0], pl.col("costs") * times[1])

    def districts(sample):
        rows = sae.estimate(directory, sample, register=register, **BEST).estimates
        return rows.filter(activity="all", area_level="district")["total"]

    calls, right = screened(wrong, directory, register=register), districts(clean)
    mended = wrong.update(clean.join(calls.table.filter("call"), on="id", how="semi"), on="id")
    harm, left = ((districts(own) / right - 1).abs().mean() for own in (wrong, mended))
    assert left < 0.05 * harm and 0.6 < calls.curve["error_left"][0] / harm < 1.7
    assert calls.curve["error_left"].is_sorted(descending=True) and calls.table["score"].is_sorted(
        descending=True
    )
    assert screened(clean, directory, register=register).recommended <= 0.03 * len(clean)


@pytest.mark.parametrize("preset", ["published", "recommended"])
def test_the_impact_is_what_a_recompute_moves(preset):
    small = SAMPLE.join(DIRECTORY, on="id").filter(employment=15)["id"][0]
    sample = edited(SAMPLE, small, sales=pl.col("sales") * 100).drop("costs")
    first = screened(sample, preset=preset).table.row(0, named=True)
    wrong, right = (
        sae.estimate(DIRECTORY, own, preset=preset).estimates.filter(
            variable="sales", activity="all", area_level="district"
        )["total"]
        for own in (sample, SAMPLE)
    )
    assert first["impact"] == pytest.approx((wrong / right - 1).abs().sum(), rel=0.35)


def test_a_broken_rule_or_identity_names_the_field_at_fault():
    sample = SAMPLE.with_columns(profit=pl.col("sales") - pl.col("costs"))
    sample = edited(sample, LARGE[200], costs=pl.col("costs") * 3)
    sample = edited(sample, LARGE[210], sales=pl.col("sales") / 10)
    rows = (
        screened(sample, identities="sales = costs + profit")
        .table.filter("call")
        .drop_nulls("reason")
    )
    rows = rows.filter(pl.col("reason").str.contains("'sales = costs \\+ profit' does not hold"))
    assert set(rows["id", "variable", "suggested"].rows()) == {
        (LARGE[200], "costs", answer(LARGE[200], "costs")),
        (LARGE[210], "sales", answer(LARGE[210])),
    }
    rows = screened(sample.drop("profit"), rules="costs <= 0.3 * sales").table.filter("call")
    rows = rows.filter(pl.col("reason").str.contains("does not hold"))
    assert set(rows["id", "variable"].rows()) == {(LARGE[200], "costs"), (LARGE[210], "sales")}


@pytest.mark.parametrize(
    ("rule", "words"),
    [
        ("__import__('os').getcwd() < 1", "is not a variable"),
        ("0 < costs < sales", "one comparison"),
        ("1 < 2", "no variable"),
        ("cost <= sales", "'costs'"),
        ("costs <= 0.5 * sale", "Did you mean 'sales'"),
    ],
)
def test_a_rule_is_parsed_and_never_run(rule, words):
    with pytest.raises(sae.InputError, match=words):
        screened(SAMPLE, rules=rule)


@pytest.mark.parametrize("seed", [1, 3])
def test_a_named_multiple_agrees_with_the_expected_value_beside_it(seed):
    directory, sample, _ = survey(seed, 500)
    rng = np.random.default_rng(seed)
    slip = np.where(rng.random(len(sample)) < 0.05, rng.choice([1e3, 100, 10], len(sample)), 1)
    whole_forms = sample.with_columns(pl.col("sales", "costs") * slip)
    rows = screened(whole_forms, directory, register=None).table
    rows = rows.filter(pl.col("cause").str.contains("too high|too many"))
    assert (rows["suspicion"] < 0.1).any()  # its other answers agree with it
    assert ((rows["answer"] / rows["expected"]) ** 2 > rows["answer"] / rows["suggested"]).all()


def test_a_rule_forgives_the_rounding_that_an_identity_does():
    sample = SAMPLE.with_columns(again=pl.col("sales") // 1000, sales=pl.col("sales") // 1000)
    sample = edited(sample, LARGE[300], again=pl.col("again") + 1)
    reasons = screened(sample, identities="sales = again").table["reason"]
    assert not reasons.str.contains("does not hold").any()
    sample = edited(sample, LARGE[300], again=pl.col("again") + 1)
    rows = screened(sample, rules="sales = again").table
    assert rows.filter(pl.col("reason").str.contains("not hold"))["id"].to_list() == [LARGE[300]]


def test_the_silent_firm_that_would_help_most_is_the_largest():
    sample = edited(SAMPLE.filter(pl.col("id") != LARGE[90]), LARGE[0], sales=None)
    assert screened(sample).silent["id"].to_list() == [LARGE[0], LARGE[90]]


def with_three_slips(cli):
    sample = SAMPLE
    for unit, times in zip(LARGE[10:13], (1000, 10, 1e-3), strict=True):
        sample = edited(sample, unit, sales=pl.col("sales") * times)
    for name, table in {"directory": DIRECTORY, "sample": sample, "register": REGISTER}.items():
        table.write_csv(f"{name}.csv")
    inputs = [f"--{name}={name}.csv" for name in ("directory", "sample", "register")]
    assert cli("run", *inputs, "--preset=recommended", "--out=run").status == 0
    result = cli("screen", *inputs, "--preset=recommended", "--out=calls.xlsx", "--calls=6")
    assert "confidential" in result.err and LARGE[10] in result.out
    book = openpyxl.load_workbook("calls.xlsx")
    header, *rows = book.active.iter_rows()
    return book, {
        (row[1].value, row[2].value): dict(zip((cell.value for cell in header), row, strict=True))
        for row in rows
    }


def first_warning(result):
    return result.out.split("warning: ")[1]


@pytest.mark.slow
@pytest.mark.parametrize("program", ["openpyxl", "soffice"])
def test_the_round_trip_through_every_command(cli, tmp_path, program):
    if program == "soffice" and not shutil.which(program):
        pytest.skip("LibreOffice is not installed")
    book, rows = with_three_slips(cli)
    run, (corrected, confirmed, waiting) = sae.load("run"), LARGE[10:13]
    noted = run.notes.filter(kind="suspect_answer")["id", "variable"].rows()
    assert set(noted) == set(sae.screen(run).table.filter("call")["id", "variable"].rows())
    assert (
        run.notes.row(0, named=True)["id"] == corrected
        and corrected in sae.audit(run).causes["lead"][0]
    )
    assert first_warning(cli("publish", "run", "--out=first")).startswith("3 firms have an unconf")
    assert len({unit for unit, _ in rows}) == 6 and "onfidential" in book.active.title

    rows[corrected, "sales"]["corrected"].value = answer(corrected)
    rows[corrected, "sales"]["comment"].value = "=Keyed in cents"
    rows[corrected, "sales"]["comment"].data_type = "s"
    rows[confirmed, "sales"]["confirmed"].value = "Sí"
    book.active.move_range("A2:P2", rows=len(rows))  # as a sort would, and then a filter
    book.active.delete_rows(2)
    book.active.row_dimensions[2].hidden = True
    book.save("filled.xlsx")
    if program == "soffice":
        profile = f"-env:UserInstallation={(tmp_path / 'profile').as_uri()}"
        subprocess.run(
            [program, profile, "--headless", "--convert-to", "ods", "filled.xlsx"],
            check=True,
            capture_output=True,
        )
    filled = "filled.ods" if program == "soffice" else "filled.xlsx"
    assert cli("recompute", "run", "--sample", filled, "--out=new").status == 0
    new = sae.load("new")
    assert (
        new.inputs.sample.filter(id=corrected)["sales"].item() == answer(corrected)
        and sae.audit(new).passed
    )
    edits = new.provenance["history"][-1]["edits"]
    assert {(edit["id"], edit["reason"]) for edit in edits} == {
        (corrected, "=Keyed in cents"),
        (confirmed, None),
    }
    left = sae.screen("new").table.filter(variable="sales")["id"]
    assert left[0] == waiting and confirmed not in left and corrected not in left
    assert first_warning(cli("publish", "new", "--out=second")).startswith("1 firm has an unconf")
    assert new.recompute(sample=filled).estimates.equals(new.estimates)
    again = new.recompute(sample=pl.DataFrame({"id": [confirmed], "sales": 1e12}))
    assert again.notes["id"][0] == confirmed and cli("report", "new").status == 0
    assert "already exists" in cli("screen", "new", "--out=calls.xlsx").err


@pytest.mark.slow
@pytest.mark.parametrize(
    ("column", "value", "words"),
    [
        ("answer", 5, "'answer': is not the run's"),
        ("corrected", "about 900", "not a number"),
        ("confirmed", "later", "neither yes nor no"),
        ("id", "X", "not in the run's sample"),
    ],
)
def test_a_sheet_that_was_filled_in_wrongly_is_refused(cli, column, value, words):
    book, rows = with_three_slips(cli)
    rows[LARGE[10], "sales"][column].value = value
    book.save("calls.xlsx")
    result = cli("recompute", "run", "--sample=calls.xlsx", "--out=new")
    assert result.status == 2 and words in result.err and "row 2" in result.err


def test_a_confirmed_row_of_the_sample_is_not_listed():
    sample = edited(SAMPLE, LARGE[3], sales=pl.col("sales") * 50).with_columns(
        confirmed=pl.col("id") == LARGE[3]
    )
    assert LARGE[3] not in screened(sample).table["id"]
    assert LARGE[3] not in sae.estimate(DIRECTORY, sample).notes.filter(kind="suspect_answer")["id"]


@pytest.mark.skipif(not OFFICE.exists(), reason="the real data are not part of the project")
def test_five_slips_among_real_answers_head_the_list():
    files = [OFFICE / f"{name}.csv" for name in ("directory", "sample")]
    table = sae.screen(*files, register=OFFICE / "register.csv", take_all_from=50, **BEST).table
    assert {"2208", "5257", "3615", "5153", "3892"} <= set(table.filter("call")["id"].head(10))
