"""Chains of releases, attacked from their public files."""

import os
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import industrial_sae as sae
from industrial_sae.confidentiality.key import Key
from industrial_sae.publishing.figures.revision import Revision
from industrial_sae.publishing.released.folders import read_released
from tests.publishing.chain import publish_chain, publish_with_source
from tests.publishing.tables import even_table

CASES = Path(__file__).parents[2] / "fixtures" / "disclosure"
OFFICE = CASES.parents[2] / "shared" / "cases" / "office" / "revision-shows-answer"
CHAINS = int(os.environ.get("INDUSTRIAL_SAE_CHAINS", "6"))


def case(name, sample="sample", **settings):
    folder = CASES / name
    controls = folder / "controls.csv" if (folder / "controls.csv").exists() else None
    return sae.estimate(folder / "directory.csv", folder / f"{sample}.csv", controls, **settings)


def cells(result):
    return {(row["activity"], row["area"]): row for row in result.table.to_dicts()}


@pytest.mark.mostly_slow
@pytest.mark.parametrize("seed", range(CHAINS))
def test_no_revision_is_refused_or_gives_a_firm_away(tmp_path, seed):
    chain, _ = publish_chain(seed, tmp_path)
    assert not chain.misfit.any()
    assert chain.firms_given_away() == []
    assert chain.changes_given_away() == []


def test_the_attack_succeeds_without_the_blur(tmp_path, monkeypatch):
    monkeypatch.setattr(Revision, "blurred_inputs", lambda *_: None)
    assert publish_chain(3, tmp_path)[0].changes_given_away()


def test_new_controls_leave_a_hidden_cell_in_doubt(tmp_path):
    run = case("revision-gives-hidden-cell", period="2023")
    new = run.recompute(controls=CASES / "revision-gives-hidden-cell" / "controls_revised.csv")
    then = cells(sae.publish(run, tmp_path / "first"))
    now = cells(sae.publish(new, tmp_path / "second", released=tmp_path / "first"))
    assert now["10", "P"]["total"] == 222_000 and now["10", "North"]["total"] is None
    # Without the blur, North's change would be the hidden cell times its sector's growth.
    growth = now["10", "P"]["total"] / then["10", "P"]["total"] - 1
    change = now["all", "North"]["total"] - then["all", "North"]["total"]
    slack = (now["all", "North"]["rounded_to"] + then["all", "North"]["rounded_to"]) / 2
    hidden = run.estimates.filter(activity="10", area="North")["total"].item()
    assert abs(change - growth * hidden) + slack > 0.1 * growth * hidden


@pytest.mark.slow
@pytest.mark.parametrize("change", ["late", "closed"])
def test_a_cell_that_becomes_sensitive_does_not_stop_the_revision(tmp_path, change):
    run = case("revision-refused", period="2023", calibration="none")
    then = cells(sae.publish(run, tmp_path / "first"))
    new = run.recompute(sample=CASES / "revision-refused" / f"{change}.csv")
    result = sae.publish(new, tmp_path / "second", released=tmp_path / "first")
    now = cells(result)
    assert now["10", "North"]["flag"] == "confidential" and "p-percent" not in str(result)
    true = {(row["activity"], row["area"]): row["total"] for row in new.estimates.to_dicts()}
    for cell in (("10", "P"), ("all", "North"), ("all", "all")):
        blur, change = (abs(table[cell]["total"] - true[cell]) for table in (now, then))
        assert 0.1 * change - now[cell]["rounded_to"] <= blur < 0.3 * change
        assert now[cell]["lower"] <= true[cell] <= now[cell]["upper"]
    assert result.given_away.is_empty()


@pytest.mark.slow
def test_a_second_estimate_by_other_sectors_is_the_same_period(tmp_path):
    asked = {"classification": "nace2"}
    first = case("released-period-wording", "provisional", period="2003 1st estimate", **asked)
    second = case(
        "released-period-wording",
        "revised",
        period="2003 2nd estimate",
        calibrate_by="A38",
        **asked,
    )
    first.save(tmp_path / "first run")
    second.save(tmp_path / "second run")
    sae.publish(first, tmp_path / "first")
    result = sae.publish(tmp_path / "second run", tmp_path / "second", released=tmp_path / "first")
    assert cells(result)["CA", "A"]["total"] is None and "count as one period" in " ".join(
        str(result).split()
    )
    assert not any("not at hand" in warning for warning in result.warnings)


def test_answers_a_tenth_either_way_fit_the_digits(tmp_path):
    run = case("digits-give-hidden-cell")
    table = cells(sae.publish(run, tmp_path / "out"))
    north, (ten, other) = table["all", "North"], run.calibration["factor"]
    observed = run.estimates.filter(activity="all", area="North")["observed"].item()
    assert north["error_raised"] and north["rounded_to"] >= 100
    for answer in (0.9 * 73_519, 1.1 * 73_519):
        rest = (north["total"] - ten * answer) / other
        assert rest > 0 and abs(north["total"] - answer - rest) <= north["cv"] * north["total"]
        assert north["lower"] <= answer + rest <= north["upper"] and answer + rest != observed


def test_errors_do_not_cap_a_hidden_answer(tmp_path):
    """They tell which part of a hidden cell is predicted, so only answers can give way."""
    run = case("cv-gives-hidden-cell", calibration="none")
    hidden = sae.publish(run, tmp_path / "out").hidden.filter(variable="sales", activity="10")
    assert hidden.join(run.estimates, on=hidden.columns[:5])["observed"].sum() >= 80_871


def test_an_error_is_raised_no_more_than_it_must_be(tmp_path):
    table = cells(sae.publish(case("cv-widened"), tmp_path / "out"))
    north, west = table["all", "North"], table["10", "P"]
    # A tenth of the hidden firm, moved between sectors whose factors are 1.117 and 0.861.
    needed = (384 + 0.1 * 73_519 * 1.117 * (1 / 0.861 - 1 / 1.117)) / 133_026
    assert needed <= north["cv"] < 1.1 * needed
    assert (north["error_raised"], west["error_raised"]) == (True, False)


@pytest.mark.slow
def test_a_final_release_revises_every_figure_adds_up_and_gives_next_year_its_changes(tmp_path):
    survey = sae.synthetic_survey(1500)
    sample = survey.sample.select("id", "net_sales").drop_nulls()
    late = np.random.default_rng(1).random(len(sample)) < 0.15
    asked = {"preset": "recommended"}
    run = sae.estimate(survey.directory, sample.filter(~late), period="2023", **asked)
    released = [tmp_path / "first", tmp_path / "final"]
    first = sae.publish(run, released[0])
    new = run.recompute(sample=sample.filter(late))
    final = sae.publish(new, released[1], released=released[0])
    assert first.hidden.join(final.hidden, on=first.hidden.columns[:5], how="anti").is_empty()
    whole = final.table.filter(activity="all").drop_nulls("total")
    whole = whole.join(new.estimates, on=whole.columns[:5], maintain_order="left")
    provinces = whole.filter(area_level="province")
    assert abs(provinces["total"].sum() - whole["total"][0]) <= whole["rounded_to"].sum() / 2
    assert (whole["total"] / whole["total_right"] - 1).abs().max() < 0.15
    assert whole["total_right"].is_between(whole["lower"], whole["upper"]).all()
    assert (whole["cv"] > 1.1 * whole["cv_right"]).any()

    following = sae.estimate(survey.directory, sample, period="2024", **asked)
    table = sae.publish(following, tmp_path / "next", new, released=released).table
    table = table.filter(pl.col("area").is_in(whole["area"].implode()), activity="all")
    assert table["earlier_total"].equals(whole["total"]) and not table["change"].has_nulls()


def one_corrected(**settings):
    """A small firm of Hill corrects its answer from 1,300 to 2,800."""
    rng = np.random.default_rng(5)
    units = pl.DataFrame(
        {
            "id": [f"U{at}" for at in range(120)],
            "nace": "2511",
            "province": "P",
            "district": ["Hill", "Town", "Vale"] * 40,
            "employment": np.append(12, rng.integers(3, 15, 119)),
        }
    )
    sample = units[:30].select("id", sales=pl.col("employment") * rng.uniform(90, 110, 30))
    sample[0, "sales"] = 1300
    run = sae.estimate(units, sample, period="2023", **settings)
    return run, run.recompute(sample=pl.DataFrame({"id": ["U0"], "sales": 2800.0}))


def by_district(table):
    return dict(table.filter(activity="all", area_level="district")["area", "total"].rows())


@pytest.mark.parametrize("calibration", ["none", "ratio"])
def test_the_refit_carries_only_the_moved_correction_to_other_districts(tmp_path, calibration):
    """The attacker is told how far one more in the answer takes another district."""
    run, new = one_corrected(calibration=calibration)
    sae.publish(run, tmp_path / "first")
    shown = publish_with_source(new, tmp_path / "second", released=tmp_path / "first")[1]

    def town(answer):
        other = run.recompute(sample=pl.DataFrame({"id": ["U0"], "sales": answer}))
        return by_district(other.estimates)["Town"]

    answers = np.linspace(2200, 3400, 7)
    guess = np.interp(by_district(shown.estimates)["Town"], list(map(town, answers)), answers)
    assert 0.099 <= abs(guess / 2800 - 1) <= 0.151


def test_a_blur_is_lasting_so_no_two_releases_can_be_averaged(tmp_path):
    run, new = one_corrected()
    third = new.recompute(sample=pl.DataFrame({"id": ["U1"], "sales": 5000.0}))
    folders = [tmp_path / name for name in ("first", "second", "again", "third")]
    answers = [
        publish_with_source(own, folder, released=folders[:at])[1].inputs.sample.filter(id="U0")
        for at, (own, folder) in enumerate(zip([run, new, new, third], folders, strict=True))
    ]
    assert len({answer["sales"].item() for answer in answers[1:]} - {2800}) == 1
    assert (folders[1] / "tables.csv").read_bytes() == (folders[2] / "tables.csv").read_bytes()


def test_the_key_is_the_secret_if_there_is_one_and_must_stay_so(tmp_path):
    run, new = one_corrected()
    sae.publish(run, tmp_path / "first")
    totals = set()
    for at in range(4):
        Key(tmp_path / f"{at}.key", bytes([at] * 32), 10).save()
        asked = {"protection": "suppression", "key": tmp_path / f"{at}.key"}
        table = sae.publish(new, tmp_path / str(at), released=tmp_path / "first", **asked).table
        totals.add(by_district(table)["Hill"])
    assert len(totals) > 1
    with pytest.raises(sae.InputError, match="two blurs could be averaged"):
        sae.publish(new, tmp_path / "out", released=[tmp_path / "first", tmp_path / "0"])


def test_changes_that_hide_each_other_are_not_blurred(tmp_path):
    units = even_table()
    run = sae.estimate(units, units)
    new = run.recompute(sample=units.head(4).select("id", sales=30.0))
    sae.publish(run, tmp_path / "first")
    assert publish_with_source(new, tmp_path / "second", released=tmp_path / "first")[1] is new


def test_public_controls_are_met_and_what_they_give_away_is_told(tmp_path):
    run, _ = one_corrected()
    controls = pl.DataFrame({"sector": ["25"], "province": "P", "sales": 110_000.0})
    run = run.recompute(controls=controls)
    new = run.recompute(
        sample=pl.DataFrame({"id": ["U0"], "sales": 2800.0}),
        controls=controls.with_columns(sales=111_500.0),
    )
    sae.publish(run, tmp_path / "first", controls_public=True)
    result, shown = publish_with_source(
        new, tmp_path / "second", released=tmp_path / "first", controls_public=True
    )
    assert sum(by_district(shown.estimates).values()) == pytest.approx(111_500)
    assert by_district(shown.estimates) != pytest.approx(by_district(new.estimates), rel=1e-3)
    assert result.given_away["enterprises"].to_list() == ["U0"]
    private = sae.publish(new, tmp_path / "private", released=tmp_path / "first")
    assert "and sales in Hill the most" in " ".join(str(private).split())
    assert "took the blur" in " ".join(private.warnings)


def test_a_thousandfold_slip_is_named_as_too_large_to_blur(tmp_path):
    run, _ = one_corrected()
    slip = run.recompute(sample=pl.DataFrame({"id": ["U0"], "sales": 1.3e6}))
    sae.publish(slip, tmp_path / "first")
    new = slip.recompute(sample=pl.DataFrame({"id": ["U0"], "sales": 1300.0}))
    result = sae.publish(new, tmp_path / "second", released=tmp_path / "first")
    assert "The correction of U0 is too large to blur" in " ".join(result.warnings)


def test_a_release_under_another_classification_is_no_revision(tmp_path):
    units = even_table(values={(1011, "A"): [30, 10, 10, 10, 10, 10]})
    first = sae.estimate(units, units, classification="nace2", period="2025")
    recoded = units.with_columns(nace=pl.when(sales=30, nace=1011).then(2011).otherwise("nace"))
    second = sae.estimate(recoded, recoded, classification="nace2.1", period="2025")
    sae.publish(first, tmp_path / "first")
    result = sae.publish(second, tmp_path / "second", released=[tmp_path / "first", first])
    assert 3 <= abs(cells(result)["20", "A"]["total"] - 130) + 0.5 <= 5.5
    assert result.quality.filter(indicator="revision").is_empty()
    assert read_released(tmp_path / "second")[0].origin.status != "final"


def test_a_folder_that_held_figures_back_is_still_honoured(tmp_path):
    release = CASES.parent / "releases" / "209b63c"
    folders = [release / "public" / name for name in ("provisional", "revised")]
    old = pl.read_csv(folders[1] / "tables.csv", schema_overrides={"activity": str})
    assert "not_revised" in old["flag"]
    result = sae.publish(release / "final", tmp_path / "out", released=folders)
    both = old.join(result.table, on=old.columns[:5])
    assert "not_revised" not in result.table["flag"]
    assert both.filter(flag="confidential")["total_right"].is_null().all()


@pytest.mark.slow
@pytest.mark.skipif(not OFFICE.exists(), reason="the real data are not part of the project")
@pytest.mark.parametrize("preset", ["published", "recommended"])
@pytest.mark.parametrize("protection", ["suppression", "noise"])
def test_a_real_firm_s_move_does_not_show_its_answer(tmp_path, monkeypatch, preset, protection):
    monkeypatch.setattr("secrets.token_bytes", bytes)
    files = (OFFICE / f"{name}.csv" for name in ("directory", "sample"))
    asked = {"classification": "nace2", "calibrate_by": "A38", "take_all_from": 50}
    # A calibration factor that the reader does not know could happen to offset the move.
    run = sae.estimate(*files, preset=preset, period="2017", calibration="none", **asked)
    new = run.recompute(directory=OFFICE / "move.csv")
    asked = {"protection": protection, "key": tmp_path / "office.key"}
    then = cells(sae.publish(run, tmp_path / "first", **asked))
    now = cells(sae.publish(new, tmp_path / "second", released=tmp_path / "first", **asked))
    moved = run.unit_values().filter(id="2126")["turnover"].item()
    for cell in (("CC", "Tartu"), ("CC", "Harju"), ("all", "Tartu"), ("all", "Harju")):
        difference = abs(now[cell]["total"] - then[cell]["total"])
        slack = (now[cell]["rounded_to"] + then[cell]["rounded_to"]) / 2
        assert abs(difference - moved) + slack > 0.1 * moved
