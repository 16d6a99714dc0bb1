"""Virus scanners, network shares, damaged caches and Windows."""

import errno
import json
import os
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import polars as pl
import pytest

import industrial_sae as sae
from industrial_sae.cli.main import expanded
from industrial_sae.support import writing
from industrial_sae.support.writing import new_file, save_table
from tests.publishing.tables import even_table, published
from tests.surveys import SMALL_CASE

UNITS = even_table().with_columns(province=pl.lit("Álava"))


def refuse(*_, **__):
    raise PermissionError(errno.EACCES, "Access is denied")


def linked(link, target):
    with suppress(OSError):
        link.symlink_to(target)
    if not link.is_symlink():  # Wine reports a link that it has not made
        pytest.skip("Windows lets few users make links")
    return link


@pytest.mark.slow
def test_a_run_outlasts_a_refused_rename_mode_and_flush(tmp_path, monkeypatch):
    answers = iter([refuse, refuse, Path.rename])
    monkeypatch.setattr(Path, "rename", lambda *paths: next(answers)(*paths))
    monkeypatch.setattr(Path, "chmod", refuse)
    monkeypatch.setattr(os, "fsync", refuse)
    sae.estimate(UNITS, UNITS).save(tmp_path / "run")
    assert [path.name for path in tmp_path.iterdir()] == ["run"]
    assert sae.audit(tmp_path / "run").passed


@pytest.mark.slow
def test_finished_work_that_cannot_be_renamed_is_kept(tmp_path, monkeypatch):
    run = sae.estimate(UNITS, UNITS)
    with monkeypatch.context() as patch, pytest.raises(sae.InputError, match="is finished"):
        patch.setattr(Path, "rename", refuse)
        patch.setattr(writing, "PAUSES", (0,))
        run.save(tmp_path / "run")
    (draft,) = filter(Path.is_dir, tmp_path.iterdir())
    run.save(tmp_path / "run")
    assert sae.audit(draft).passed


def test_public_tables_have_ordinary_permissions(tmp_path):
    published(UNITS, tmp_path / "tables")
    (plain := tmp_path / "plain").mkdir()
    (plain / "tables.csv").touch()
    for name in ("", "tables.csv"):
        assert (tmp_path / "tables" / name).stat().st_mode == (plain / name).stat().st_mode


def test_only_stars_and_question_marks_are_wildcards(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("s1.csv", "s[1].csv"):
        Path(name).touch()
    assert expanded(["s[1].csv", "s[1].*", "s?.csv", "x*"]) == [*["s[1].csv"] * 2, "s1.csv", "x*"]


def test_csv_files_are_marked_for_excel_where_people_read_them(cli):
    UNITS.write_csv("units.csv")
    UNITS.head(1).select("province", sector=10, sales=200).write_csv("controls.csv")
    run = "run --directory units.csv --sample units.csv --controls controls.csv --out"
    cli("--excel-csv", *run.split(), "marked")
    cli(*run.split(), "plain")
    marked = {
        f"{path.parent}/{path.name}"
        for path in Path().glob("*/*.csv")
        if path.read_bytes().startswith(b"\xef\xbb\xbf")
    }
    assert marked == {
        "plain/notes.csv",
        *(f"marked/{p.name}" for p in Path("marked").glob("*.csv")),
    }


def test_an_infinite_setting_is_stored_as_valid_json(tmp_path):
    sae.estimate(UNITS, UNITS, take_all_from=float("inf")).save(tmp_path / "run")
    json.loads((tmp_path / "run" / "manifest.json").read_bytes(), parse_constant=refuse)
    assert sae.load(tmp_path / "run").settings.take_all_from == float("inf")


def test_a_tilde_that_is_no_home_names_a_folder(cli):
    Path("survey.toml").write_text('directory = "~old/x.csv"\nsample = "x.csv"\n')
    result = cli("check", "survey.toml")
    assert result.status == 2 and "cannot be read" in result.err


@pytest.mark.slow
def test_damage_to_a_stored_page_header_fails_the_audit(tmp_path):
    sae.estimate(UNITS, UNITS).save(tmp_path / "run")
    whole = (path := tmp_path / "run" / "inputs" / "sectors.parquet").read_bytes()
    for at in range(4, 60):
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :])
        assert not sae.audit(tmp_path / "run").passed


def test_the_draft_of_a_killed_report_is_removed_by_the_next(tmp_path):
    (tmp_path / ".report.html.partial-0a1b2c3d").write_text("confidential")
    with new_file(tmp_path / "report.html") as draft:
        draft.write_text("whole")
    assert [path.name for path in tmp_path.iterdir()] == ["report.html"]


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_a_full_disk_for_the_output_is_no_failed_audit():
    command = [
        sys.executable,
        "-m",
        "industrial_sae",
        "audit",
        SMALL_CASE.parent / "runs" / "format-4",
    ]
    with Path("/dev/full").open("w") as full:
        done = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True)
    assert (
        done.returncode == 2
        and "cannot be written" in done.stderr
        and "Traceback" not in done.stderr
    )


def test_a_file_is_replaced_behind_its_link_unless_it_must_stay(tmp_path):
    (real := tmp_path / "real.csv").write_text("old")
    save_table(UNITS, link := linked(tmp_path / "link.csv", "real.csv"))
    assert link.is_symlink() and pl.read_csv(real).shape == UNITS.shape

    sae.estimate(UNITS, UNITS).save(tmp_path / "run")
    refusals = {
        "run/estimates.csv": "part of a stored run",
        "absent share/page.html": "cannot be written",
        "2.html": "not an ordinary file",  # which is the link itself
    }
    for at, (target, words) in enumerate(refusals.items()):
        link = linked(tmp_path / f"{at}.html", target)
        with pytest.raises(sae.InputError, match=words), new_file(link) as draft:
            draft.write_text("page")
    assert sae.audit(tmp_path / "run").passed and not (tmp_path / "absent share").exists()
