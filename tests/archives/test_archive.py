"""An office's years with an archive, in which no command is told of the past."""

import errno
import json
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import polars as pl
import pytest

import industrial_sae as sae
from industrial_sae.archives import entries
from tests.publishing.chain import small_survey
from tests.publishing.tables import even_table

FIXTURES = Path(__file__).parents[2] / "fixtures"
SURVEY = 'directory = "directory.csv"\nsample = "sample.csv"\narchive = "archive"\n'


def begin(year, preset="recommended"):
    """Put a year's files into the working folder, under the names of the year before."""
    units, sample = small_survey(3)
    units.drop("sales").write_csv("directory.csv")
    growth = 1.04 ** (year - 2020) + pl.int_range(pl.len()) * year % 7 / 100
    sample.with_columns(pl.col("sales") * growth).write_csv("sample.csv")
    Path("survey.toml").write_text(f'{SURVEY}period = "{year}"\npreset = "{preset}"\n')
    sample.head(1).with_columns(pl.col("sales") * 3).write_csv("late.csv")


def ok(result):
    assert result.status == 0, result.err
    return result.out + result.err


def table_of(folder):
    return Path(folder, "tables.csv").read_bytes()


def entry(number):
    (folder,) = Path("archive").glob(f"{number:04}-*")
    return folder


@pytest.fixture
def office(cli):
    begin(2020)
    ok(cli("run", "survey.toml"))
    return cli


@pytest.fixture
def census(tmp_path):
    units = even_table({(3011, "A"): 2})
    return sae.estimate(units, units, period=2020, archive=tmp_path / "archive")


@pytest.mark.slow
def test_three_years_give_the_tables_that_naming_everything_by_hand_gives(cli):
    released, finals = [], []
    for year in (2020, 2021, 2022):
        begin(year)
        told = ok(cli("plan", "survey.toml", "--size", 80, *["--rotation", 0.3] * bool(finals)))
        assert ("to rotate from" in told) == bool(finals)
        assert (f"of {year - 1}, to predict from" in ok(cli("run", "survey.toml"))) == bool(finals)
        for step in ("first", "final"):
            if step == "final":
                ok(cli("recompute", "--sample", "late.csv", "--reason", "Late answers"))
            latest = Path(sae.status("archive").entries.filter(kind="run")["folder"][-1], "run")
            ok(cli("publish", "--out", f"{year} {step}"))
            run = without_archive(latest)
            sae.publish(run, f"by hand {year} {step}", finals, released=released)
            assert table_of(f"{year} {step}") == table_of(f"by hand {year} {step}")
            released.append(f"{year} {step}")
        finals.append(run)
    assert set(pl.read_csv("2022 final/series.csv")["period"]) == {2020, 2021, 2022}
    assert run.inputs.sources["previous"]["id"] == finals[1].provenance["id"]
    for command in (
        ["audit"],
        ["report"],
        ["compare"],
        ["compare", "2020", "2021"],
        ["series"],
        ["screen"],
        ["check", "survey.toml"],
        ["explain", "--area", "D1"],
        ["tabulate", "--by", "province", "size_class"],
    ):
        assert "From the archive" in ok(cli(*command)), command
    assert "Next: nothing" in ok(cli("status"))
    for path in Path("2022 final").iterdir():
        assert b"archive" not in path.read_bytes()


def without_archive(folder):
    run = sae.load(folder)
    vars(run).update(folder=None, settings=run.settings.model_copy(update={"archive": None}))
    return run


def test_the_default_preset_only_compares_with_last_period(office):
    begin(2021, "published")
    assert "The region beside run 1 of 2020" in ok(office("run", "survey.toml", "--out", "copy"))
    alone = sae.estimate("directory.csv", "sample.csv")
    assert sae.load("copy").estimates["total"].equals(alone.estimates["total"])


def test_a_run_s_path_or_a_copy_does_not_get_round_the_archive(office, tmp_path, monkeypatch):
    ok(office("publish"))
    ok(office("recompute", "--sample", "late.csv", "--out", "copy"))
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir(tmp_path / "elsewhere")
    assert "1 release to protect against" in ok(office("publish", "../copy", "--out", "public"))
    assert "final" in pl.read_csv("public/tables.csv")["status"]
    assert "release 4 of 2020, its last" in ok(office("explain", "../copy", "--public"))
    (tmp_path / "archive").rename(tmp_path / "moved")
    refused = office("publish", "../copy", "--out", "again")
    assert refused.status == 2 and "--archive" in refused.err and not Path("again").exists()
    assert "2 releases" in ok(office("publish", "../copy", "--archive", "../moved"))


def test_a_period_keeps_its_protection_until_the_draft_is_withdrawn(census, tmp_path):
    root = tmp_path / "archive"
    first = sae.publish(census, protection="noise", p_percent=15)
    assert sae.publish(census).table.equals(first.table)
    assert "Protected by noise" in str(sae.publish(census, by="division", p_percent=15))
    for undoing in ({"protection": "suppression"}, {"p_percent": 10}, {"key": tmp_path / "typo"}):
        with pytest.raises(sae.InputError, match=r"must stay so|does not exist"):
            sae.publish(census, **undoing)
    assert len(list(tmp_path.rglob("*.key"))) == 1 and sae.status(root).key
    with pytest.raises(sae.InputError, match="needs a reason"):
        sae.archive(root, withdraw=2)
    with pytest.raises(sae.InputError, match="is the run behind"):
        sae.archive(root, withdraw=1, reason="A trial")
    for name in (4, 3, first.folder):
        sae.archive(root, withdraw=name, reason="A trial")
    exact = sae.publish(census, protection="suppression")
    assert exact.table["total"][0] == 1110
    assert (root / "log.txt").read_text().count("why: A trial") == 3


def test_a_new_period_keeps_the_noise_and_another_office_s_key_is_refused(census, tmp_path):
    sae.publish(census, protection="noise")
    units = even_table({(3011, "A"): 2})
    later = sae.estimate(units, units, period=2021, archive=tmp_path / "archive")
    result = sae.publish(later)
    table = result.table
    assert table["total"].equals(table["earlier_total"]) and "Protected by noise" in str(result)
    sae.publish(sae.estimate(units, units), tmp_path / "x", protection="noise", key=tmp_path / "k")
    with pytest.raises(sae.InputError, match="is not the archive's key"):
        sae.publish(later, key=tmp_path / "k")


def test_groups_by_id_and_waivers_are_remembered(census):
    groups = census.inputs.directory.select("id", zone=pl.col("id").str.tail(1))
    sae.publish(census, by="zone", groups=groups, waivers="0")
    sae.publish(census, waivers="1")
    record = json.loads((census.folder.parents[1] / "0003-release-2020/entry.json").read_text())
    assert record["facts"]["settings"]["waivers"] == ["0", "1"]


def test_status_tells_what_is_stale_and_what_comes_next(office):
    def now():
        told = json.loads(office("status", "--json").out)
        return " ".join(told["stale"]), told["next"]

    assert now() == ("", "industrial-sae publish")
    ok(office("publish"))
    assert now() == ("", None)
    begin(2021)
    assert now() == ("", "industrial-sae run survey.toml")
    assert "no final release" in ok(office("run", "survey.toml"))
    ok(office("recompute", "2020", "--sample", "late.csv"))
    stale, command = now()
    assert "2020 was revised in run 4" in stale and "run 4 of 2020 is newer" in stale
    ok(office(*command.split()[1:]))
    ok(office("run", "survey.toml"))
    assert now() == ("", "industrial-sae publish")
    pl.read_csv("sample.csv")[1:].write_csv("sample.csv")
    assert now() == (
        "sample.csv changed since run 6 of 2021 was made.",
        "industrial-sae run survey.toml",
    )


def test_a_correction_that_the_latest_run_lacks_is_told(census):
    for unit in (0, 1):
        census.recompute(sample=pl.DataFrame({"id": [unit], "sales": 11.0}))
    assert "lacks the corrections of run 2" in sae.status(census.settings.archive).stale[0]


def test_new_labels_need_no_new_run_and_one_that_drops_the_corrections_is_told(office):
    ok(office("recompute", "--sample", "late.csv"))
    Path("labels.csv").write_text("kind,code,label,unit\nvariable,sales,Net sales,euros\n")
    Path("survey.toml").write_text(Path("survey.toml").read_text() + 'labels = "labels.csv"\n')
    assert sae.status("archive").stale == []
    ok(office("publish", "--out", "public"))
    assert b"Net sales" in table_of("public")
    ok(office("run", "survey.toml"))
    assert "lacks the corrections of run 2" in sae.status("archive").stale[0]
    assert "lacks the corrections of run 2" in ok(office("publish"))
    ok(office("recompute", "--sample", "late.csv"))
    assert "corrections" not in " ".join(sae.status("archive").stale)
    begin(2021)
    Path("2020").mkdir()
    ok(office("run", "survey.toml"))
    ok(office("publish", "--by", "province", "--earlier", "2020", "--out", "both"))
    assert set(pl.read_csv("both/tables.csv")["earlier_period"]) == {2020}


def test_another_plan_for_the_same_round_does_not_rotate_from_the_trial(office):
    assert "run 1 of 2020 to plan from." in ok(office("plan", "survey.toml", "--size", 70))
    begin(2021)
    assert "run 1 of 2020 to plan from." in ok(office("plan", "survey.toml", "--size", 80))
    ok(office("run", "survey.toml"))
    assert "plan 3 of 2021 to rotate" in ok(office("plan", "survey.toml", "--size", 80))


@pytest.mark.parametrize("harm", ["file", "record", "last entry", "middle entry"])
def test_damage_shows_and_a_forgetful_archive_publishes_nothing(office, harm):
    for _ in range(2):
        ok(office("publish"))
    if harm == "file":
        (entry(2) / "public" / "tables.csv").write_text("other")
    elif harm == "record":
        record = entry(3) / "entry.json"
        record.write_text(record.read_text().replace('"suppression"', '"noise"'))
    else:
        shutil.rmtree(entry(3 if harm == "last entry" else 2))
    assert office("status").status == 1
    assert office("publish").status == 2


def test_the_folder_moves_as_a_whole(office, tmp_path, monkeypatch):
    ok(office("publish", "--protection", "noise", "--out", "first"))
    new = tmp_path / "new machine"
    new.mkdir()
    for name in ("archive", "survey.toml", "directory.csv", "sample.csv", "late.csv"):
        Path(name).rename(new / name)
    monkeypatch.chdir(new)
    ok(office("publish", "--out", "again"))
    assert table_of("again") == table_of(tmp_path / "first")
    ok(office("recompute", "--sample", "late.csv"))
    assert sae.status("archive").damage == [] and not (tmp_path / "archive").exists()


def test_a_mistyped_archive_is_not_made_and_no_other_folder_is_taken_for_one(office):
    assert office("status", "--archive", "archiv").status == 2
    assert office("publish", "--archive", "archiv").status == 2
    assert not Path("archiv").exists()
    assert "is not an archive" in office("run", "survey.toml", "--archive", ".").err
    assert "lies in the archive" in office("publish", "--out", "archive/public").err


def test_without_an_archive_no_hint_is_a_command_that_publishes(cli):
    begin(2020)
    told = ok(cli("run", "--directory", "directory.csv", "--sample", "sample.csv", "--out", "run"))
    assert "industrial-sae publish" not in told and "--released" in told


@pytest.mark.slow
def test_what_an_earlier_version_made_is_brought_in_once_and_then_respected(tmp_path):
    old, root = FIXTURES / "releases" / "209b63c", tmp_path / "archive"
    folders = [old / "first", old / "provisional", old / "final", FIXTURES / "plans"]
    folders += [old / "public" / name for name in ("revised", "provisional")]
    kinds = sae.archive(root, folders).entries.sort("number")["kind"].to_list()
    assert kinds == ["run"] * 3 + ["plan"] + ["release"] * 2
    assert len(sae.archive(root, folders).entries) == len(kinds)
    result = sae.publish(old / "final", archive=root)
    by_hand = sae.publish(old / "final", tmp_path / "out", released=folders[:-3:-1])
    assert result.table["total"].equals(by_hand.table["total"])

    noisy = tmp_path / "noisy"
    sae.archive(noisy, [old / "provisional", old / "final", old / "public" / "noise-provisional"])
    with pytest.raises(sae.InputError, match="lacks the key"):
        sae.publish(old / "final", archive=noisy)
    sae.archive(noisy, old / "office.key")
    assert "noisy" in sae.publish(old / "final", archive=noisy).table["flag"]


def test_runs_of_every_format_are_brought_in(tmp_path):
    status = sae.archive(tmp_path / "archive", FIXTURES / "runs", period=2003)
    assert len(status.entries) == len(list((FIXTURES / "runs").rglob("manifest.json"))) > 4
    assert status.damage == []


def test_an_archive_of_format_1_opens_and_goes_on(tmp_path):
    root = shutil.copytree(FIXTURES / "archives" / "format-1", tmp_path / "archive")
    status = sae.status(root)
    assert status.entries["kind"].to_list() == ["run", "release", "withdrawal", "release"]
    assert (status.damage, status.stale, status.next) == ([], [], None)
    again = sae.publish(root / "0001-run-2020" / "run")
    first = pl.read_csv(root / "0004-release-2020" / "public" / "tables.csv")
    assert again.table["total"].to_list() == first["total"].to_list()
    (root / "archive.json").write_text('{"format": 2}')
    with pytest.raises(sae.InputError, match="Install a newer"):
        sae.status(root)


def test_two_clerks_at_once_each_get_an_entry_and_respect_each_other(census):
    with ThreadPoolExecutor(3) as pool:
        asked = [{}, {"by": "district"}, {"by": "division"}]
        results = list(pool.map(lambda settings: sae.publish(census, **settings), asked))
    assert sorted(str(result).count("public folder") for result in results) == [0, 1, 1]
    status = sae.status(census.settings.archive)
    assert status.entries["number"].to_list() == [1, 2, 3, 4] and status.damage == []


@pytest.mark.parametrize("step", ["sha256_of", "new_file"])
def test_a_full_disk_leaves_a_whole_entry_or_none(census, monkeypatch, tmp_path, step):
    work = getattr(entries, step)

    def full(path):
        if step == "new_file":
            raise sae.InputError()
        if ".partial-" in str(path):
            raise OSError(errno.ENOSPC, "No space left on device")
        return work(path)

    with monkeypatch.context() as patch:
        patch.setattr(entries, step, full)
        try:
            sae.publish(census, tmp_path / "out", protection="noise")
        except sae.InputError as error:
            assert "No space" in str(error)
    is_kept = step == "new_file"  # only the log was left to write
    assert (tmp_path / "out").exists() == bool(list(tmp_path.rglob("*.key"))) == is_kept
    sae.publish(census)
    log = (tmp_path / "archive" / "log.txt").read_text()
    assert log.count("\n  entry ") == len(sae.status(tmp_path / "archive").entries) == 2 + is_kept


@pytest.mark.slow
def test_a_killed_command_leaves_no_entry_and_no_lock(census, tmp_path):
    code = (
        "import os, sys, industrial_sae as sae, industrial_sae.archives.entries as entries;"
        "entries._who = lambda: os._exit(9); sae.publish(sys.argv[1])"
    )
    assert subprocess.run([sys.executable, "-c", code, census.folder], check=False).returncode == 9
    assert len(sae.status(tmp_path / "archive").entries) == 1
    sae.publish(census)
    assert not list((tmp_path / "archive").glob(".*partial*"))


@pytest.mark.skipif(sys.platform == "win32", reason="folders there inherit their permissions")
def test_entries_are_as_private_as_the_archive_and_a_public_copy_is_not(census, tmp_path):
    root = tmp_path / "archive"
    assert not any(path.stat().st_mode & 0o077 for path in (root, *root.rglob("*")))
    root.chmod(0o770)
    sae.publish(census, tmp_path / "out")
    assert (root / "0002-release-2020" / "public" / "tables.csv").stat().st_mode & 0o777 == 0o660
    umask = os.umask(0o022)
    os.umask(umask)
    assert (tmp_path / "out" / "tables.csv").stat().st_mode & 0o777 == 0o666 & ~umask
