"""Columns and codes that the run was not told of: one warning each, with a line that works."""

import re
import shlex
from collections import defaultdict

import numpy as np
import polars as pl
import pytest

import industrial_sae as sae
from industrial_sae.inputs.survey.stray_codes import repeated_codes

KINDS = ["column_meaning", "column_design", "code_undeclared", "count_undeclared", "large_sampled"]
UNITS = 300
RANDOM = np.random.default_rng(3)
STAFF = np.ceil(RANDOM.lognormal(1.7, 1.0, UNITS))
LAYER = np.where(STAFF >= 20, 3, RANDOM.integers(1, 3, UNITS))
CHANCE = np.array([0, 0.2, 0.75, 1])[LAYER]
TAKEN = RANDOM.random(UNITS) < CHANCE
DIRECTORY = pl.DataFrame(
    {
        "id": [f"E{at}" for at in range(UNITS)],
        "nace": RANDOM.choice(["10110", "25110", "28290"], UNITS),
        "province": "P",
        "district": RANDOM.choice(list("ABC"), UNITS),
        "employment": STAFF,
    }
)
FRAME = DIRECTORY.select("id", sales=np.round(STAFF * RANDOM.lognormal(4.6, 0.5, UNITS)))
SAMPLE = FRAME.filter(TAKEN)
SOME = np.arange(len(SAMPLE)) % 9 == 4
GONE = ~TAKEN & (np.arange(UNITS) % 5 == 0)


def warnings(directory=DIRECTORY, sample=SAMPLE, **settings):
    checked = sae.check(directory, sample, preset="recommended", **settings)
    assert checked.passed
    return checked.notes.filter(pl.col("kind").is_in(KINDS))["message"].to_list()


def suggested(message):
    """The settings of a warning's first line."""
    words = shlex.split(re.search(r'(--\w+ ("[^"]+"|\S+?(?=[.,;]? |\.$)) ?)+', message)[0])
    flags = defaultdict(list)
    for flag, value in zip(words[::2], words[1::2], strict=True):
        flags[{"--column": "columns", "--count": "counts"}.get(flag, flag[2:])].append(value)
    return {**flags, "columns": dict(pair.split("=") for pair in flags["columns"])}


def totals(directory=DIRECTORY, sample=SAMPLE, variable="sales", **settings):
    run = sae.estimate(directory, sample, preset="recommended", **settings)
    assert not run.notes["kind"].is_in(KINDS).any()
    return pytest.approx(run.estimates.filter(variable=variable)["total"].to_list())


def with_sales(value, rows=SOME):
    return SAMPLE.with_columns(sales=pl.when(pl.Series(rows)).then(value).otherwise("sales"))


def marks(rows, mark, other):
    return pl.Series([mark if is_marked else other for is_marked in rows])


def test_harmless_columns_and_round_answers_get_no_warning():
    random = np.random.default_rng(1)
    directory = DIRECTORY.with_columns(
        form=random.choice(["SA", "SL", "Coop"], UNITS, p=[0.3, 0.65, 0.05]),
        size_class=np.searchsorted([5, 10, 50], STAFF),
        in_sample=TAKEN,
    )
    exports = np.where(random.random(len(SAMPLE)) < 0.6, SAMPLE["sales"] // 3, 0)
    sample = with_sales(1000.0).with_columns(
        mode=random.choice(["web", "paper"], len(SAMPLE)),
        vehicles=random.poisson(1.2, len(SAMPLE)),
        change=random.integers(-4, 12, len(SAMPLE)),
        exports=exports,
        exporter=exports > 0,
    )
    assert not warnings(directory, sample)
    assert not warnings(directory, sample.select("id", "exports", "exporter"))


@pytest.mark.parametrize("code", [-9, -1, -99, 999, 8888, 9999, 99998, 999999.99, 12345, 1e7])
def test_a_repeated_code_is_named(code):
    (message,) = warnings(sample=with_sales(code))
    assert f"has {code:.15g} in {SOME.sum()} rows" in message
    assert not warnings(sample=with_sales(code), **suggested(message))


def test_several_codes_get_one_line_that_blanks_them():
    sample = with_sales(pl.Series(np.resize([-8.0, -9.0], len(SAMPLE))))
    (message,) = warnings(sample=sample)
    assert totals(sample=sample, **suggested(message)) == totals(sample=with_sales(None)).expected


def test_a_rare_code_is_found_in_a_long_column():
    column = pl.Series(np.ceil(np.random.default_rng(1).lognormal(1.5, 1.3, 200_000)))
    assert repeated_codes(column) == []
    assert repeated_codes(column.scatter([7, 19, 5003], 99999)) == [99999]


@pytest.mark.parametrize("code", [99, 999, 9999])
def test_a_code_in_employment_is_named(code):
    staff = np.where(np.arange(UNITS) % 30 == 0, code, STAFF)
    (message,) = warnings(DIRECTORY.with_columns(employment=staff))
    assert f"'employment': has {code} in" in message


def test_a_code_in_a_covariate_is_named():
    vat = FRAME.select("id", vat=pl.Series(np.where(GONE, 99999, FRAME["sales"] * 2 + STAFF)))
    for message in (
        *warnings(register=vat),
        *warnings(DIRECTORY.join(vat, on="id"), covariates="vat"),
    ):
        assert suggested(message)["missing"] == ["vat=99999"]
    assert warnings(register=vat) and not warnings(register=vat, missing="vat=99999")


@pytest.mark.parametrize("code", ["00000", "99999"])
def test_a_code_for_no_activity_is_named_until_a_status_sets_it_apart(code):
    directory = DIRECTORY.with_columns(nace=np.where(GONE, code, DIRECTORY["nace"]))
    assert f"has {code} in {GONE.sum()} rows" in warnings(directory)[0]
    assert not warnings(directory.with_columns(status=marks(GONE, "out_of_scope", None)))


@pytest.mark.parametrize(
    ("yes", "no", "unknown"),
    [(1, 2, 9), (1, 0, 9), (1, 2, None), (1, 2, -9), (-1, 0, None), ("J", "N", "weiss nicht")],
)
def test_the_line_for_a_coded_question_counts_it(yes, no, unknown):
    says = np.arange(len(SAMPLE)) % 3 == 0
    coded, plain = (
        SAMPLE.with_columns(
            q=marks(SOME, c, c).cast(type(a)).zip_with(pl.Series(SOME), marks(says, a, b))
        )
        for a, b, c in ((yes, no, unknown), (1, 0, None))
    )
    (message,) = warnings(sample=coded)
    settings = suggested(message)
    name = settings["counts"][0].partition("=")[0]
    assert (
        totals(sample=coded, variable=name, **settings)
        == totals(sample=plain, variable="q").expected
    )


@pytest.mark.parametrize("codes", [[1, 2, 3, 4, 5], [1, 2, 2, 3], [1, 2, 3, 9], [0, 0, 1, 2, 9]])
def test_a_questions_categories_are_named(codes):
    sample = SAMPLE.with_columns(outlook=np.resize(codes, len(SAMPLE)))
    (message,) = warnings(sample=sample)
    assert "codes of a question" in message and not warnings(sample=sample, ignore="outlook")


@pytest.mark.parametrize("header", ["Hochrechnungsfaktor", "x 17"])
def test_weights_are_known_by_their_sum(header):
    weights = pl.Series(1 / CHANCE[TAKEN])
    sample = SAMPLE.with_columns(weights.alias(header))
    (message,) = warnings(sample=sample)
    right = totals(sample=SAMPLE.with_columns(weight=weights))
    assert totals(sample=sample, **suggested(message)) == right.expected
    assert "chances of selection" in warnings(sample=SAMPLE.with_columns(v=1 / weights))[0]
    assert "only the sample can give" in warnings(DIRECTORY.with_columns(v=1 / CHANCE))[0]
    assert not warnings(sample=sample, variables=["sales", header])


def test_strata_are_known_by_their_fractions():
    directory = DIRECTORY.with_columns(h=LAYER)
    (message,) = warnings(directory)
    right = totals(DIRECTORY.with_columns(stratum=LAYER))
    assert totals(directory, **suggested(message)) == right.expected
    assert not warnings(directory, SAMPLE.with_columns(weight=1 / CHANCE[TAKEN]))


@pytest.mark.parametrize(
    ("header", "mark", "other", "value", "line"),
    [
        (
            "incidencia",
            "negativa",
            "cumplimentado",
            0,
            "status=incidencia --statuses silent=negativa",
        ),
        ("v3", 4, 1, 0, "status=v3 --statuses silent=4"),
        ("ok", False, True, 0, "status=ok --statuses silent=false"),
        ("Ergebnis", "erloschen", None, None, "--statuses closed=erloschen"),
        ("origin", "imputé", "déclaré", 1234, "--statuses imputed=imputé"),
        ("v4", "B", "A", 100 * STAFF[TAKEN], "status=v4 --statuses imputed=B"),
        ("sales_imp", 1, 0, SAMPLE["sales"], "--column imputed_sales=sales_imp."),
        ("F_SALES", "I", "R", SAMPLE["sales"], "imputed_sales=F_SALES --statuses imputed=I"),
    ],
)
def test_a_status_is_known_by_the_rows_that_it_marks(header, mark, other, value, line):
    sample = with_sales(value).with_columns(marks(SOME, mark, other).alias(header))
    (message,) = [text for text in warnings(sample=sample) if f"'{header}'" in text]
    assert line in message
    assert not [text for text in warnings(sample=sample, ignore=header) if header in text]


@pytest.mark.parametrize("preset", ["eustat", "recommended"])
@pytest.mark.parametrize(("other", "words"), [(0, "not_selected=0"), (None, "remove the other")])
def test_the_unselected_rows_of_a_whole_frame_get_one_warning(preset, other, words):
    sample = FRAME.with_columns(pl.when(pl.Series(TAKEN)).then("sales"), s=marks(TAKEN, 1, other))
    notes = sae.check(DIRECTORY, sample, **{"preset": preset} if preset != "eustat" else {}).notes
    assert words in notes.filter(severity="warning")["message"].item()


@pytest.mark.parametrize(
    ("mark", "other", "words"),
    [("F", "A", "closed=F"), (0, 1, "closed=0"), ("Baja", "Alta", "closed=Baja")],
)
def test_closed_units_are_known_by_never_answering(mark, other, words):
    (message,) = warnings(DIRECTORY.with_columns(v=marks(GONE, mark, other)))
    assert f"--column directory.status=v --statuses {words}" in message


def test_a_date_of_closing_is_known_likewise():
    dates = pl.Series([f"2020-01-{at % 28 + 1:02}" if g else None for at, g in enumerate(GONE)])
    assert "date of closing" in warnings(DIRECTORY.with_columns(until=dates))[0]


@pytest.mark.parametrize(("header", "prefix"), [("psu", "Z"), ("village", "Z"), ("v", None)])
def test_the_line_for_clusters_gives_their_variance(header, prefix):
    random, cluster = np.random.default_rng(2), np.repeat(np.arange(100, 116), 6)
    sales = np.repeat(random.lognormal(5, 0.6, 16), 6) * random.lognormal(0, 0.2, 96)
    sample = pl.DataFrame({"area": cluster % 2, "weight": 10, "sales": sales})
    given = sample.with_columns(
        pl.Series(header, [f"{prefix}{n}" if prefix else n for n in cluster])
    )
    message = sae.direct(given).notes.filter(severity="warning")["message"].item()
    right = sae.direct(sample.with_columns(cluster=cluster)).estimates
    assert sae.direct(given, **suggested(message)).estimates.equals(right)


def test_the_direct_estimator_names_strata_their_sizes_and_codes():
    sample = SAMPLE.with_columns(area=pl.lit("A"), weight=1 / CHANCE[TAKEN], h=LAYER[TAKEN])

    def lines(sample, **settings):
        notes = sae.direct(sample, **settings).notes.filter(pl.col("kind").is_in(KINDS))
        return " ".join(notes["message"])

    assert "--column stratum=h." in lines(sample)
    sample = sample.rename({"h": "stratum"})
    assert not lines(sample)
    assert "stratum_size=fpc" in lines(sample.with_columns(fpc=pl.sum("weight").over("stratum")))
    assert "--missing sales=-9" in lines(sample.with_columns(with_sales(-9)["sales"]))


@pytest.mark.parametrize(("limit", "share"), [(100, 0.3), (50, 0.5), (20, 1)])
def test_sampled_large_units_get_one_warning(limit, share):
    random = np.random.default_rng(4)
    staff = np.ceil(random.lognormal(3, 1.3, 1000))
    directory = DIRECTORY.sample(1000, with_replacement=True, seed=1)
    directory = directory.with_columns(id=np.arange(1000), employment=staff)
    taken = random.random(1000) < 0.9 * np.where(staff < limit, share, 1)
    sample = directory.select("id", sales=staff * random.lognormal(4, 0.3, 1000)).filter(taken)
    notes = sae.estimate(directory, sample).notes
    messages = notes.filter(kind="large_sampled")["message"].to_list()
    assert [text.split()[-1] for text in messages] == [f"{limit}."] * (limit > 20)
    assert len(notes.filter(kind="large_non_response")) == (~taken & (staff >= limit)).sum()
    assert not warnings(directory, sample, take_all_from=limit)
