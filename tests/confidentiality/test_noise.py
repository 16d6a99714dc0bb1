"""Noise: whatever can be worked out is a moved value."""

import shutil
import sys

import numpy as np
import polars as pl
import pytest

import industrial_sae as sae
from industrial_sae.confidentiality.key import Key, open_key
from industrial_sae.support.writing import one_writer
from tests.publishing.attack import census
from tests.publishing.chain import controls_of, small_survey
from tests.publishing.tables import even_table
from tests.test_system import linked

CENSUS = census(1, 300).select(pl.exclude("costs", "profit", "losses"))


@pytest.fixture
def noisy(tmp_path, monkeypatch):
    """Publishes with one key, whose secret is fixed so that the tests are."""
    numbers = iter(range(10**6))
    monkeypatch.setattr("secrets.token_bytes", lambda count: next(numbers).to_bytes(count))

    def publish(run, name, **settings):
        asked = {"protection": "noise", "key": tmp_path / "office.key"}
        return sae.publish(run, tmp_path / name, **asked | settings)

    return publish


def factors(noisy, units, name, **settings):
    """Each establishment's, from a table with a row for each."""
    groups = units.select("id", plant="id")
    run = sae.estimate(units, units, variables="sales", **settings)
    table = noisy(run, name, by="plant", groups=groups, min_enterprises=1).table
    return units.join(table, left_on="id", right_on="plant").with_columns(
        factor=pl.col("total") / pl.col("sales")
    )


def test_each_enterprise_keeps_one_factor_of_at_least_p_as_firms_come_and_go(noisy):
    first = factors(noisy, CENSUS.head(200), "2023", period="2023")
    later = CENSUS.tail(220).with_columns(pl.col("sales") * np.linspace(0.2, 5, 220))
    second = factors(noisy, later, "2024", period="2024")
    both = pl.concat([first, second])
    assert (both["factor"] - 1).abs().is_between(0.094, 0.156).all() and set(both["flag"]) <= {
        "noisy",
        "unreliable",
    }
    assert (
        both.group_by("enterprise")
        .agg(pl.col("factor").max() - pl.col("factor").min())["factor"]
        .max()
        < 0.012
    )
    assert 0.3 < (both["factor"] > 1).mean() < 0.7
    assert ((both["lower"] <= both["sales"]) & (both["sales"] <= both["upper"])).all()


def test_tables_add_up_agree_and_repeat_and_only_small_cells_are_hidden(noisy, tmp_path):
    units, sample = small_survey(2, 400)
    run = sae.estimate(units.drop("sales"), sample, controls_of(units, np.random.default_rng(0)))
    sizes = noisy(run, "sizes", by=["province", "size_class", "division"])
    first, again = (
        noisy(run, "first"),
        noisy(run, "again", released=[tmp_path / "first", tmp_path / "sizes"]),
    )
    assert (tmp_path / "first" / "tables.csv").read_bytes() == (
        tmp_path / "again" / "tables.csv"
    ).read_bytes()
    assert set(sizes.hidden.filter(variable="sales")["reason"]) == {"few enterprises"}
    assert "Verified" not in str(again)
    whole = first.table.filter(activity="all")
    districts = whole.filter(area_level="district")
    assert abs(districts["total"].sum() - whole["total"][0]) <= whole["rounded_to"].sum() / 2
    both = whole.join(
        sizes.table.filter(size_class="all", division="all"), left_on="area", right_on="province"
    )
    assert len(both) == 3 and both["total"].equals(both["total_right"])
    true = districts.join(run.estimates, on=whole.columns[:5])
    assert 0 < (true["total"] / true["total_right"] - 1).abs().median() < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["published", "recommended"])
def test_a_revision_shows_only_the_moved_correction(noisy, tmp_path, preset):
    """Under an unchanged control, neither in its own district nor in the others."""
    units = even_table(values={(1011, "A"): [1e5, 2e4, 2e4], (1011, "B"): [3e4] * 5})
    controls = pl.DataFrame({"sector": ["10"], "province": "P", "sales": 290_100.0})
    run = sae.estimate(units, units, controls, preset=preset)
    new = run.recompute(sample=pl.DataFrame({"id": [0], "sales": 3e5}))
    then, now = (
        noisy(own, name).table.filter(activity="10") for own, name in ((run, "a"), (new, "b"))
    )
    assert then["total"][0] == pytest.approx(now["total"][0], rel=0.005) != controls["sales"][0]
    before, after = (each.filter(area="B")["total"].item() for each in (then, now))
    assert abs(then["total"][0] * (before / after - 1) / 2e5 - 1) > 0.09


def test_the_key_is_private_and_stays_out_of_the_public_folder(noisy, tmp_path):
    run = sae.estimate(CENSUS, CENSUS)
    assert "is a new key" in " ".join(noisy(run, "out").warnings)
    key = tmp_path / "office.key"
    assert sys.platform == "win32" or key.stat().st_mode & 0o777 == 0o600
    assert (
        "E1" not in key.read_text().split('"up"')[0]
        and len(list((tmp_path / "out").iterdir())) == 4
    )
    with pytest.raises(sae.InputError, match="would lie in the public folder"):
        noisy(run, "next", key=tmp_path / "next" / "office.key")
    assert not (tmp_path / "next").exists()


def test_keys_are_not_seeded(tmp_path):
    run = sae.estimate(CENSUS, CENSUS)
    one, other = (
        sae.publish(run, tmp_path / name, protection="noise", key=tmp_path / f"{name}.key").table
        for name in "ab"
    )
    assert not one["total"].equals(other["total"])


def test_whatever_would_undo_the_noise_is_refused(noisy, tmp_path):
    key, first, exact = (tmp_path / name for name in ("office.key", "first", "exact"))
    old, run = (
        sae.estimate(CENSUS.head(size), CENSUS.head(size), period=size) for size in (200, 300)
    )
    noisy(old, "old")
    shutil.copy(key, tmp_path / "backup.key")
    noisy(run, "first")
    sae.publish(run, exact)
    (tmp_path / "damaged.key").write_text(key.read_text().replace('"up": "', '"up": "A'))
    for message, asked in {
        "does not exist": {"key": tmp_path / "lost.key", "released": first},
        "an older copy": {"key": tmp_path / "backup.key", "released": first},
        "is damaged": {"key": tmp_path / "damaged.key"},
        "has exact figures": {"released": exact},
        "has noisy figures": {"released": first, "protection": "suppression"},
        "beside exact controls": {"controls_public": True},
        "a p of 10%": {"p_percent": 12},
        "needs the office's key": {"key": None},
    }.items():
        with pytest.raises(sae.InputError, match=message):
            noisy(run, "refused", **asked)
    assert not (tmp_path / "refused").exists() and not (tmp_path / "lost.key").exists()


def test_covariates_and_last_year_s_answers_are_moved_too(noisy):
    """A giant that never answers is predicted from its own tax data, or from its last answer."""
    units, sample = small_survey(3, 300)
    giant = pl.col("id") == "U000"
    units = units.with_columns(
        pl.col("sales", "employment") * (1 + 29 * giant), alone=giant.cast(str)
    )
    sample, directory = sample.filter(~giant), units.drop("sales", "alone")
    register = units.select(
        "id", vat=pl.col("sales") * np.random.default_rng(0).lognormal(0, 0.05, 300)
    )
    last = sae.estimate(directory, units["id", "sales"], preset="recommended")
    for name, run in {
        "tax": sae.estimate(directory, sample, register=register, preset="recommended"),
        "linked": sae.estimate(directory, sample, previous=last, preset="recommended"),
    }.items():
        table = noisy(run, name, by="alone", groups=units["id", "alone"], min_enterprises=1).table
        true = run.unit_values().filter(giant)["sales"].item()
        assert 0.08 < abs(table.filter(alone="true")["total"].item() / true - 1) < 0.17


def test_a_key_behind_a_link_grows_where_it_lies(noisy, tmp_path):
    noisy(sae.estimate(CENSUS.head(200), CENSUS.head(200)), "first")
    run, link = sae.estimate(CENSUS, CENSUS), linked(tmp_path / "link.key", tmp_path / "office.key")
    through_link = noisy(run, "second", key=link).table
    assert link.is_symlink() and len(open_key(tmp_path / "office.key", 10).editions) == 2
    again = noisy(run, "third", released=tmp_path / "second").table
    assert again["total"].equals(through_link["total"])


@pytest.mark.parametrize(
    ("known", "meanwhile", "is_refused"), [(0, 300, True), (200, 250, True), (200, 300, False)]
)
def test_two_releases_at_once_have_one_noise(
    noisy, tmp_path, monkeypatch, known, meanwhile, is_refused
):
    """The other command runs whole between this one's reading of the key and its writing."""

    def run_of(units):
        return sae.estimate(CENSUS.head(units), CENSUS.head(units))

    def save_after_the_other(key):
        monkeypatch.setattr(Key, "save", save)
        noisy(run_of(meanwhile), "other", language="es")
        written.append(key.path.read_bytes())
        save(key)

    if known:
        noisy(run_of(known), "before")
    save, written = Key.save, []
    monkeypatch.setattr(Key, "save", save_after_the_other)
    if is_refused:
        with pytest.raises(sae.InputError, match="changed by another command"):
            noisy(run_of(300), "this")
        assert not (tmp_path / "this").exists()
    else:
        noisy(run_of(300), "this")
        this, other = (pl.read_csv(tmp_path / name / "tables.csv") for name in ("this", "other"))
        assert this["total"].equals(other["total"])
        noisy(run_of(300), "later", released=[tmp_path / "this", tmp_path / "other"])
    assert [(tmp_path / "office.key").read_bytes()] == written


def test_a_key_is_written_by_one_command_at_a_time(tmp_path, monkeypatch):
    monkeypatch.setattr("industrial_sae.support.writing.LONGEST_WAIT", 0)
    key = open_key(tmp_path / "office.key", 10)
    with one_writer(key.path), pytest.raises(sae.InputError, match="being written by another"):
        key.save()
    assert not key.path.exists()
    key.save()
    assert open_key(key.path, 10).secret == key.secret


def with_two_large_firms():
    """Each is nearly alone in its sector in district A."""
    values = {(1011, "A"): [4000, 30, 20], (2011, "A"): [3600, 30, 20], (3011, "B"): [900] * 5}
    units = even_table(values=values)
    staff = pl.when(pl.col("sales") > 3000).then(260).otherwise("employment")
    return units.with_columns(employment=staff, enterprise=pl.format("E{}", "id")).cast({"id": str})


def sheet_of(folder, name):
    return pl.read_excel(folder / "tables.xlsx", sheet_name=name, infer_schema_length=0)


@pytest.mark.parametrize("by", [(), ["district", "size_class"]])
def test_a_flipped_direction_changes_only_what_follows_from_the_moved_totals(noisy, tmp_path, by):
    units = with_two_large_firms()
    run = sae.estimate(units, units, variables="sales", preset="recommended")
    first = noisy(run, "first", by=by)
    key = open_key(tmp_path / "office.key")
    (at,) = np.flatnonzero(key.units == key.draws(["=0"])[0])
    key.factors, key.has_grown = key.factors.copy(), True
    key.factors[at] = 2 - key.factors[at]
    key.save()
    second = noisy(run, "second", by=by)
    assert not first.table["total"].equals(second.table["total"])
    assert first.hidden.equals(second.hidden)
    is_noisy = [each.table["flag"].eq_missing("noisy") for each in (first, second)]
    assert is_noisy[0].equals(is_noisy[1])
    folders = tmp_path / "first", tmp_path / "second"
    assert sheet_of(folders[0], "employment").equals(sheet_of(folders[1], "employment"))
    shares = [each.quality.filter(indicator="observed_share") for each in (first, second)]
    assert shares[0].equals(shares[1])


def test_the_error_of_noise_does_not_give_the_largest_firm_s_moved_value(noisy):
    errors = set()
    for at, answer in enumerate(np.linspace(3500, 4500, 6)):
        units = even_table(values={(1011, "A"): [answer, *[2000 - answer / 5] * 5]})
        table = noisy(sae.estimate(units, units), str(at)).table.filter(activity="10", area="A")
        errors.add(round((table["robust_cv"] * table["total"]).item(), -2))
    assert len(errors) <= 2


def test_an_establishment_keeps_its_factor_when_its_enterprise_is_corrected(noisy):
    units = with_two_large_firms()
    first = factors(noisy, units, "first")
    renamed = units.with_columns(enterprise="New " + pl.col("enterprise"))
    assert factors(noisy, renamed, "second")["factor"].equals(first["factor"])


def test_a_weak_figure_keeps_its_warning_beside_the_mark_of_noise(noisy):
    units, sample = small_survey(2)
    table = noisy(sae.estimate(units.drop("sales"), sample, preset="recommended"), "out").table
    weak = table.filter(pl.col("robust_cv") > 0.16)
    assert len(weak.filter(flag="noisy")) and not weak["reliability"].has_nulls()


@pytest.mark.slow
def test_the_error_of_noise_covers_what_the_refit_carries_to_predicted_units(noisy, tmp_path):
    units, sample = small_survey(4, 600)
    small = units.filter(pl.col("employment") < 20)["id"]
    sample = sample.filter(~pl.col("id").is_in(small[20:].implode()))
    run = sae.estimate(units.drop("sales"), sample, calibration="none")
    true = sae.tabulate(run, by="size_class").select("size_class", true="estimate")
    scores = []
    for at in range(12):
        table = noisy(run, str(at), by="size_class", key=tmp_path / f"{at}.key").table
        table = table.drop_nulls("total").join(true, on="size_class")
        scores += ((table["total"] - table["true"]) / (table["cv"] * table["total"])).to_list()
    assert np.mean(np.abs(scores) < 2) > 0.9
