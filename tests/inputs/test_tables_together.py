"""Tables that are each clean, and disagree with each other. The cases are synthetic."""

import numpy as np
import polars as pl
import pytest

import industrial_sae as sae
from industrial_sae.models import auxiliary as surveys
from industrial_sae.reading.periods import differ_in_length
from industrial_sae.reading.values.numbers import unit_of
from tests.surveys import SMALL_CASE

CASES = SMALL_CASE.with_name("joins")
BEST = {"preset": "recommended"}


def read(case, name):
    return pl.read_csv(CASES / case / f"{name}.csv", infer_schema=False)


def run_of(case, directory="directory", sample="sample", register=None, **settings):
    tables = [
        read(case, own) if isinstance(own, str) else own for own in (directory, sample, register)
    ]
    return sae.estimate(*tables[:2], register=tables[2], **settings)


def totals(run):
    return run.estimates.filter(activity="all")["total", "robust_rmse"].to_numpy()


def warned(run):
    return dict(run.notes.filter(severity="warning")["kind", "message"].rows())


def imputed(register, case="covariate-copied-from-answers"):
    """Outside the sample, the register has only employment times the mean."""
    units = (
        read(case, "directory").join(register, on="id").cast({"employment": float, "vat": float})
    )
    usual = pl.col("employment") * (pl.col("vat") / pl.col("employment")).median()
    is_sampled = pl.col("id").is_in(read(case, "sample")["id"].implode())
    return units.select("id", vat=pl.when(is_sampled).then("vat").otherwise(usual))


@pytest.mark.mostly_slow(quick_one_in=5)
@pytest.mark.parametrize("preset", ["published", "recommended"])
@pytest.mark.parametrize(
    ("case", "register", "words"),
    [
        ("mostly-in-sample", "register", "blank or zero for 100%"),
        ("mostly-in-sample", "zeros", "blank or zero for 100%"),
        ("copied-from-answers", "register", "equals the answer on sales"),
        ("copied-from-answers", "in another unit", "equals the answer on sales"),
        ("copied-from-answers", "imputed", "varies far less"),
        ("other-unit-outside-sample", "register", "times as large"),
    ],
)
def test_a_covariate_that_is_another_thing_outside_the_sample_is_left_out(
    case, register, words, preset
):
    case = f"covariate-{case}"
    if register == "in another unit":
        register = read(case, "register").with_columns((pl.col("vat").cast(float) * 7.53).round())
    elif register == "imputed":
        register = imputed(read(case, "clean"))
    run = run_of(case, register=register, preset=preset)
    assert words in warned(run)["covariate_unlike"] and run.notes["rank"][0] == 1
    assert totals(run) == pytest.approx(totals(run_of(case, preset=preset)), rel=1e-9)


@pytest.mark.parametrize("case", ["copied-from-answers", "other-unit-outside-sample"])
def test_its_clean_form_is_used(case):
    run = run_of(f"covariate-{case}", register="clean", **BEST)
    assert "covariate_unlike" not in warned(run) and len(run.size_measures)


def test_a_doubted_covariate_stays_out_of_every_command(tmp_path):
    case = "covariate-other-unit-outside-sample"
    tables = read(case, "directory"), read(case, "sample")
    check = sae.check(*tables, register=read(case, "register"), **BEST)
    assert check.covariates["used"].to_list() == [False] and "How the inputs fit" in str(check)
    assert round(np.log10(check.covariates["scale_outside"][0])) == 3
    run_of(case, register="register", **BEST).save(tmp_path / "run")
    fix = pl.DataFrame({"id": ["E009"], "sales": 1300})
    new, plain = (
        run.recompute(sample=fix) for run in (sae.load(tmp_path / "run"), run_of(case, **BEST))
    )
    assert totals(new) == pytest.approx(totals(plain)) and sae.audit(new).passed
    assert sae.tabulate(new, "province")["estimate"][0] == pytest.approx(totals(plain)[-1, 0])


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    "form",
    [
        "register",
        "hyphens",
        pl.col("enterprise").str.replace(r"^(.)(..)(...)", "es $1 $2.$3."),
        pl.col("enterprise") + "K",
        "FR07" + pl.col("enterprise").str.slice(1),
    ],
)
def test_a_firm_is_found_however_its_number_is_written(form):
    case, directory = "register-id-forms", read("register-id-forms", "directory")
    register = form if isinstance(form, str) else read(case, "clean").with_columns(enterprise=form)
    if "FR07" in str(form):
        directory = directory.with_columns(pl.col("enterprise").str.slice(1))
    run = run_of(case, directory, register=register, **BEST)
    assert totals(run) == pytest.approx(totals(run_of(case, register="clean", **BEST)))


def test_a_poor_match_is_a_warning_with_its_rate():
    register = read("register-id-forms", "clean").with_row_index()
    other = pl.when(pl.col("index") % 2 == 0).then(pl.col("enterprise").str.reverse())
    register = register.select(pl.coalesce(other, "enterprise"), "vat")
    assert "Only 50%" in warned(run_of("register-id-forms", register=register))["ids_unmatched"]


@pytest.mark.slow
@pytest.mark.parametrize("second", ["ESB20555111", "B-20.555.111", "B205551117"])
def test_one_enterprise_in_two_spellings_does_not_pass_for_two(tmp_path, second):
    case = "enterprise-prefix"
    directory = read(case, "directory").with_columns(
        pl.col("enterprise").replace("ESB20555111", second)
    )
    hidden, clean = (
        sae.publish(run_of(case, own), tmp_path / name).hidden
        for name, own in (("a", directory), ("b", "clean"))
    )
    assert len(clean) and hidden.equals(clean)


@pytest.mark.parametrize("form", [pl.col("enterprise"), pl.col("enterprise").cast(float).cast(int)])
def test_ids_that_a_spreadsheet_rounded_are_refused(form):
    directory = read("enterprise-rounded", "directory").with_columns(form)
    with pytest.raises(sae.InputError, match=r"(?s)'enterprise': has lost digits.*row 1.*as text"):
        run_of("enterprise-rounded", directory)
    assert not warned(run_of("enterprise-rounded", "clean"))


@pytest.mark.mostly_slow
@pytest.mark.parametrize("place", ["register", "directory", "head office"])
def test_an_enterprise_s_total_is_shared_among_its_plants(place):
    case, register = "enterprise-value-repeated", read("enterprise-value-repeated", "register")
    if place == "head office":
        register = register.with_columns(
            pl.when(pl.col("enterprise").is_first_distinct()).then("vat")
        )
    asked = {"register": register}
    if place == "directory":
        asked = {"directory": read(case, "directory").hstack(register["vat",]), "covariates": "vat"}
    run = run_of(case, **asked, **BEST)
    assert totals(run) == pytest.approx(totals(run_of(case, register="clean", **BEST)))
    assert "3 enterprises" in warned(run)["enterprise_total"]


def test_an_even_split_is_left_and_a_repeated_answer_is_named():
    case, register = "enterprise-value-repeated", read("enterprise-value-repeated", "register")
    split = register.with_columns(pl.col("vat").cast(float) / pl.len().over("enterprise"))
    assert "enterprise_total" not in warned(run_of(case, register=split))
    notes = run_of(case, sample=register.select("id", sales="vat")).notes.filter(
        kind="answer_repeated"
    )
    assert len(notes) == 12 and notes["severity"].to_list() == ["warning"] + 11 * ["info"]


def test_an_enterprise_s_employment_on_each_of_its_plants_is_named():
    case = "period-length"
    directory = read(case, "directory").with_columns(enterprise=pl.int_range(pl.len()) // 6)
    assert "employment_repeated" not in warned(run_of(case, directory))
    whole = pl.col("employment").cast(int).sum().over("enterprise")
    run = run_of(case, directory.with_columns(whole), take_all_from=500)
    assert "enterprises the same employment" in warned(run)["employment_repeated"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "header", "other"),
    [
        ("vat-group", "vat_group", "Grupo IVA"),
        ("period-length", "months", "nMesesDeclarados"),
        ("currency-column", "currency", "Cód. moneda"),
    ],
)
def test_an_unread_column_that_changes_a_covariate_s_meaning_is_used(case, header, other):
    clean = run_of(case, register="clean", **BEST)
    assert "meaning_differs" not in warned(clean)
    for name in (header, other):
        run = run_of(case, register=read(case, "register").rename({header: name}), **BEST)
        assert f"column '{name}'" in warned(run)["meaning_differs"]
        assert (np.abs(totals(run) - totals(clean))[:, 0] < 2 * totals(run)[:, 1]).all()
    blind = run_of(case, register=read(case, "register").drop(header), **BEST)
    left, harm = (np.abs(totals(own) - totals(clean))[:, 0].max() for own in (run, blind))
    assert left < harm / 3


@pytest.mark.parametrize(
    ("header", "usual", "same", "other"),
    [("divisa", "EUR", "€", "NOK"), ("unit", "thousand euros", "k€", "euros")],
)
def test_answers_in_different_units_are_refused(header, usual, same, other):
    def run(third):
        sample = read("currency-column", "sample")
        return run_of(
            "currency-column",
            sample=sample.with_columns(pl.Series(header, [usual, usual, third] * 16)),
        )

    with pytest.raises(
        sae.InputError, match=rf"(?s)'{header}'.*row 3 .id E003.: '{other}'.*Convert"
    ):
        run(other)
    assert totals(run(same)) == pytest.approx(totals(run_of("currency-column")))


@pytest.mark.parametrize(
    ("header", "usual", "other"),
    [("meses", 12, 18), ("Periodicidad", "anual", "trimestral"), ("exchange_rate", 1, 11)],
)
def test_answers_on_another_basis_are_named_and_not_changed(header, usual, other):
    sample = read("period-length", "sample").with_columns(pl.Series(header, [other] + [usual] * 47))
    run = run_of("period-length", sample=sample, variables="sales")
    assert f"{other} for 1 row (E001)" in warned(run)["meaning_differs"]
    assert totals(run) == pytest.approx(totals(run_of("period-length")))


def test_two_currency_signs_in_a_column_are_refused():
    with pytest.raises(sae.InputError, match=r"mixes currencies \(\$, €\)"):
        run_of("currency-signs")
    assert totals(run_of("currency-signs", sample="clean"))[-1, 0] > 0


@pytest.mark.parametrize("kind", [str, int])
def test_the_codes_of_size_classes_do_not_pass_for_persons(kind):
    directory = read("size-band-codes", "directory").cast({"employment": kind})
    assert "1, 2, 3, 11" in warned(run_of("size-band-codes", directory))["size_codes"]
    assert "size_codes" not in warned(run_of("size-band-codes", "clean"))


@pytest.mark.parametrize("header", ["nace_revision", "Versión CNAE"])
def test_mixed_revisions_are_refused(header):
    faulty, clean = (
        read("mixed-revisions", own).rename({"nace_revision": header})
        for own in ("directory", "clean")
    )
    with pytest.raises(sae.InputError, match=f"'{header}': gives another revision .* 24 rows"):
        run_of("mixed-revisions", faulty)
    assert not warned(run_of("mixed-revisions", clean, classification="nace2"))
    assert "meaning_differs" in warned(run_of("mixed-revisions", clean, classification="nace2.1"))


@pytest.mark.parametrize(("groups", "column"), [("groups", "nace"), ("other-province", "province")])
def test_groups_by_two_keys_are_refused(groups, column):
    run = run_of("groups-two-keys")
    with pytest.raises(sae.InputError, match=f"'{column}': is not read"):
        sae.tabulate(run, "cluster", read("groups-two-keys", groups))
    assert 6 in sae.tabulate(run, "cluster", read("groups-two-keys", "clean"))["units"]


def test_a_census_needs_no_covariate():
    assert totals(run_of("census-with-covariate", register="register"))[-1].tolist() == [49_427, 0]


def test_of_a_wide_register_only_the_best_columns_are_fitted(monkeypatch):
    case, rng, fitted = "register-id-forms", np.random.default_rng(0), []
    register = read(case, "clean").with_columns(
        pl.Series(f"box{at}", rng.lognormal(7, 1, 144)) for at in range(60)
    )
    fit = surveys.fit_size_measure
    monkeypatch.setattr(
        surveys, "fit_size_measure", lambda *own: fitted.append(len(own[-1])) or fit(*own)
    )
    run = run_of(case, register=register.select("enterprise", "^box.*$", "vat"), **BEST)
    assert set(fitted) == {surveys.MOST_FITTED} and "vat" in run.size_measures["covariate"]


@pytest.mark.parametrize("code", ["25.62A", "C25.12.0", "25120.0"])
def test_a_corrected_code_is_read_like_the_directory_s(code):
    case = "letter-code-correction"
    directory = read(case, "clean-directory").with_columns(
        nace=pl.when(id="E00").then(pl.lit(code)).otherwise("nace")
    )
    new = run_of(case).recompute(directory=pl.DataFrame({"id": ["E00"], "nace": code}))
    assert new.estimates.equals(run_of(case, directory).estimates)


def test_a_correction_ends_an_override_s_mark():
    run, undo = run_of("atypical-not-undone"), read("atypical-not-undone", "undo")
    marked = run.recompute(atypical="E00")
    assert marked.recompute(sample=undo).estimates.equals(run.estimates)
    blank = undo.with_columns(atypical=pl.lit(""))
    assert marked.recompute(sample=blank).estimates.equals(marked.estimates)


def test_another_unit_is_a_break_and_another_spelling_of_it_is_none(tmp_path):
    def run(sample, unit, period):
        labels = read("unit-changed", "labels").with_columns(unit=pl.lit(unit))
        return run_of(
            "unit-changed",
            sample=sample,
            labels=labels,
            period=period,
            ratios="r=sales / employment",
        )

    old, new = run("old", "thousand kuna", 2022), run("new", "thousand euros", 2023)
    compared = sae.compare(old, new)
    assert set(compared.table.filter(variable="sales")["series_break"]) == {"the unit changed"}
    assert "thousand kuna and is in thousand euros" in compared.warnings[0]
    table = sae.publish(new, tmp_path / "out", old).table
    assert table["earlier_total"].count() == table["change"].count() == 0
    assert not sae.compare(run("clean", "Miles de €", 2022), new).warnings


def test_ids_that_name_other_establishments_are_noticed():
    case = "ids-reassigned"
    old = run_of(case, "old", "old-sample", **BEST)
    new = run_of(case, "new", "new-sample", previous=old, **BEST)
    assert "row numbers" in warned(new)["ids_reassigned"]
    assert "ids do not match" in " ".join(sae.compare(old, new).warnings)
    assert "ids_reassigned" not in warned(
        run_of(case, "clean", "clean-sample", previous=old, **BEST)
    )


@pytest.mark.slow
def test_last_year_s_ids_are_linked_as_tax_numbers():
    case, prefixed = "register-id-forms", pl.col("id").str.replace("E", "ES-B48100")
    plain = pl.col("id").str.replace("E", "B48100")

    def run(form, **settings):
        return run_of(
            case,
            *(read(case, name).with_columns(form) for name in ("directory", "sample")),
            **settings,
        )

    linked, alike = (run(plain, previous=run(form)) for form in (prefixed, plain))
    assert linked.links["pairs"].sum() == alike.links["pairs"].sum() > 0


def test_periods_are_compared_as_values(tmp_path):
    def run(sample, period):
        return run_of("periods-not-alike", sample=sample, period=period)

    result = sae.publish(run("quarter", "2004Q1"), tmp_path / "out", run("year", "2003"))
    assert result.table["change"].count() == 0 and "different lengths" in " ".join(result.warnings)
    assert not sae.compare(run("year", "2003/04"), run("grown", "2005")).warnings
    with pytest.raises(sae.InputError, match="without their century: 99, 00"):
        sae.series([run("year", "99"), run("grown", "00")])


@pytest.mark.slow
def test_one_cause_is_one_warning_and_the_gravest_comes_first(cli):
    survey = sae.synthetic_survey(1500)
    silent = survey.directory.filter(pl.col("employment") >= 20)["id"].head(36)
    sample = survey.sample.with_columns(
        pl.when(~pl.col("id").is_in(silent.implode())).then(pl.col(pl.Float64).exclude("weight"))
    )
    controls = survey.controls.with_columns(pl.col("total") * 1000)
    run = sae.estimate(survey.directory, sample, controls, survey.sectors, **BEST)
    warnings = run.notes.filter(severity="warning")
    assert (
        warnings["rank"].to_list() == list(range(1, len(warnings) + 1))
        and warnings["kind"].is_unique().all()
    )
    order = warnings["kind"].to_list()
    assert (
        order.index("control_unit")
        < order.index("large_non_response")
        < order.index("identity_undeclared")
    )
    beneath = run.notes.filter(rank=order.index("large_non_response") + 1)
    assert set(silent) <= set(beneath["id"])
    again = run.recompute(sample=sample.drop_nulls().select("id", investment=1.0).head(1))
    assert set(again.notes.filter(severity="warning")["kind"]) == {*order, "stale_control"}


def test_a_stray_negative_answer_does_not_silence_the_audit():
    units = read("currency-column", "directory")
    sample = read("currency-column", "sample").cast({"sales": float})
    controls = pl.DataFrame({"sector": ["10"], "province": "North", "sales": 100.0})
    stray = sample.with_columns(sales=pl.when(pl.int_range(48) == 47).then(-1).otherwise("sales"))
    warnings = sae.audit(sae.estimate(units, stray, controls, non_negative="sales")).warnings
    assert "below_observed" in warnings["check"]


def test_a_plant_that_moves_to_another_enterprise_and_back_changes_nothing():
    run = run_of("enterprise-value-repeated", register="clean", **BEST)
    moves = (
        pl.DataFrame({"id": ["E005"], "enterprise": own})
        for own in ("B48100007", run.inputs.directory["enterprise"][4])
    )
    there = run.recompute(directory=next(moves))
    assert totals(there.recompute(directory=next(moves))) == pytest.approx(totals(run))


def survey_with_register():
    rng, count = np.random.default_rng(1), 1500
    staff = np.exp(rng.normal(1.4, 1.1, count)).round().clip(1)
    units = pl.DataFrame(
        {
            "id": [f"u{at}" for at in range(count)],
            "nace": rng.choice(["1011", "1623", "2511", "3109"], count),
            "province": "P",
            "district": rng.choice([f"D{at}" for at in range(6)], count),
            "employment": staff,
            "sales": (sales := (100 * staff * rng.lognormal(0, 0.4, count)).round(1)),
            "vat": (sales * rng.lognormal(0, 0.1, count)).round(1),
            "weight": np.where(staff >= 20, 1, 4),
            "is_other": (staff < 20) & (rng.random(count) > 0.25),
        }
    )
    return units, units[:, :5], units.filter(~pl.col("is_other"))["id", "sales", "weight"]


VAT, IN_D1 = pl.col("vat"), pl.col("district") == "D1"


@pytest.mark.parametrize(
    ("outside", "kind", "words"),
    [
        (VAT, None, None),
        (pl.when(IN_D1).then(VAT / 12).otherwise(VAT), "covariate_unlike", "to predict in D1"),
        (pl.when(IN_D1).then(VAT * 2).otherwise(VAT), "covariate_unlike", "to predict in D1"),
        (VAT.filter("is_other").median().over("nace"), "covariate_unlike", "imputed"),
        (VAT * 1.21, "covariate_shifted", "It is used"),
    ],
)
def test_a_covariate_that_differs_in_part_or_a_little_is_named(outside, kind, words):
    units, directory, sample = survey_with_register()
    register = units.select("id", vat=pl.when("is_other").then(outside).otherwise(VAT))
    said = warned(sae.check(directory, sample, register=register, **BEST))
    assert [each for each in said if each.startswith("covariate")] == [kind] * bool(kind)
    assert not kind or words in said[kind]


@pytest.mark.parametrize(
    ("header", "usual", "other", "words"),
    [
        ("currency", None, "SEK", "count as blank"),
        ("unidad monetaria", "euros", "escudos", "count as blank"),
        ("months", "12 months", "21 months", "are scaled to 12"),
        ("quarters_filed", "4", "1", "are scaled to 4"),
    ],
)
def test_a_qualifier_is_read_with_blanks_and_words_in_it(header, usual, other, words):
    units, directory, sample = survey_with_register()
    column = pl.when(IN_D1).then(pl.lit(other)).otherwise(pl.lit(usual)).alias(header)
    checked = sae.check(directory, sample, register=units.select("id", "vat", column), **BEST)
    assert words in warned(checked)["meaning_differs"]


@pytest.mark.parametrize(
    ("answers", "words"),
    [
        (["1", "2"] * 20, "only 1 and 2"),
        (["-1", "0"], "only -1 and 0"),
        (["1", "0"] * 20 + ["9"], "but also '9'"),
        (["yes", "no", "no", "don't know"], "don't know"),
        (["x", None], "only yes and blanks"),
        (["0", "1", "0", "2", "3"], None),
        (["1 - Yes", "2 - No"], None),
    ],
)
def test_a_column_that_is_nearly_yes_and_no_is_named(answers, words):
    _, directory, sample = survey_with_register()
    sample = sample.with_columns(trait=pl.Series((answers * len(sample))[: len(sample)]))
    checked = sae.check(directory, sample, **BEST)
    assert words in warned(checked)["count_undeclared"] if words else not warned(checked)
    assert ("count_found" in checked.notes["kind"]) == (answers[0] == "1 - Yes")


def test_parts_of_a_year_and_other_prices_are_told_from_their_labels():
    for part in ("1T23", "Q1 23", "Jan-Mar 2023", "2023 first half", "2023 (9 months)"):
        assert differ_in_length("2022", part)
    for whole in ("2023 first estimate", "Jan-Dec 2023", "April 2022 to March 2023", "2022/23"):
        assert not differ_in_length("2022", whole)
    assert not differ_in_length("2022Q1", "enero a marzo de 2023")
    assert unit_of("US dollars") != unit_of("Canadian dollars") == unit_of("CAD")
    assert unit_of("euros") == unit_of("euros, current prices") != unit_of("euros, 2015 prices")
