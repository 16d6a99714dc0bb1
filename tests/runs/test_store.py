"""Stored runs keep opening, and are written whole or not at all."""

import json
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import polars as pl
import pytest

import industrial_sae as sae
from industrial_sae.runs.record import TABLES
from industrial_sae.runs.store import folder as store
from tests.surveys import SMALL_CASE, assert_same_table, small_case

STORED = sorted(SMALL_CASE.parent.glob("runs/format-*"))
posix_only = pytest.mark.skipif(sys.platform == "win32", reason="POSIX signals and limits")


@pytest.fixture(scope="module")
def run():
    return sae.estimate(*small_case())


def test_the_current_format_has_a_fixture():
    assert [path.name for path in STORED] == [f"format-{n + 1}" for n in range(store.FORMAT)]


@pytest.mark.mostly_slow
@pytest.mark.parametrize("folder", STORED, ids=lambda path: path.name)
def test_a_stored_run_opens_whole(folder, run, tmp_path):
    stored = sae.load(folder)
    for name in TABLES:
        assert getattr(stored, name).schema == getattr(run, name).schema
        if (path := folder / f"{name}.parquet").exists():
            written = pl.read_parquet(path)
            assert getattr(stored, name).select(written.columns).equals(written)
    assert sae.audit(folder).passed
    assert "E0002" in str(stored.explain("25110"))
    again = stored.recompute("25110")
    if "method_moved" in again.notes["kind"]:  # only the recommended method may have improved
        assert stored.settings.estimator == "robust"
    else:
        assert_same_table(again.estimates, stored.estimates, "estimates")
    stored.save(tmp_path / "copy")
    assert sae.load(tmp_path / "copy").provenance == stored.provenance


@pytest.mark.parametrize(
    ("name", "edit", "expected"),
    [
        ("manifest.json", lambda m: m | {"format": 99}, "format 99.*\n.*newer"),
        ("manifest.json", lambda m: m | {"files": None}, "manifest.json: is damaged"),
        ("manifest.json", lambda m: [], "manifest.json: is damaged"),
        ("manifest.json", lambda m: m | {"settings": {"min_units": 9}}, "settings"),
        ("cells.parquet", None, "cells.parquet: is missing"),
        ("estimates.parquet", b"PAR1", "estimates.parquet: does not match"),
    ],
)
def test_harm_is_named(run, tmp_path, name, edit, expected):
    run.save(tmp_path / "run")
    path = tmp_path / "run" / name
    if callable(edit):
        path.write_text(json.dumps(edit(json.loads(path.read_text()))))
    else:
        path.write_bytes(edit) if edit else path.unlink()
    with pytest.raises(sae.InputError, match=expected):
        sae.load(tmp_path / "run")


def copy_in_subprocess(folder, preamble):
    script = f"import industrial_sae as sae\nrun = sae.load('earlier')\n{preamble}\nrun.save('new')"
    return subprocess.run(
        [sys.executable, "-c", script], cwd=folder, capture_output=True, text=True
    )


def test_a_killed_run_leaves_no_half_run(run, tmp_path):
    run.save(tmp_path / "earlier")
    kill = "import os, industrial_sae.runs.store.folder as store\n"
    kill += "store.write_csv = lambda *_: os._exit(9)"
    assert copy_in_subprocess(tmp_path, kill).returncode == 9
    (draft,) = tmp_path.glob(".new.partial-*")
    assert not (tmp_path / "new").exists()
    assert not (draft / "manifest.json").exists()
    run.save(tmp_path / "new")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["earlier", "new"]
    assert sae.audit(tmp_path / "earlier").passed


@pytest.mark.slow
@posix_only
@pytest.mark.parametrize("room", [100, 30_000])
def test_a_full_disk_leaves_nothing(run, tmp_path, room):
    run.save(tmp_path / "earlier")
    limit = f"import resource\nresource.setrlimit(resource.RLIMIT_FSIZE, ({room}, {room}))"
    assert "InputError: new: cannot be written" in copy_in_subprocess(tmp_path, limit).stderr
    assert [path.name for path in tmp_path.iterdir()] == ["earlier"]
    assert sae.audit(tmp_path / "earlier").passed


def test_one_of_two_racing_runs_wins_whole(run, tmp_path, monkeypatch):
    runs, barrier = [run, run.recompute("25110", model="ratio")], threading.Barrier(2)
    overrides_as_toml = store.overrides_as_toml

    def meet_midway(settings):
        barrier.wait(timeout=30)
        return overrides_as_toml(settings)

    monkeypatch.setattr(store, "overrides_as_toml", meet_midway)
    with ThreadPoolExecutor(2) as pool:
        errors = [job.exception() for job in [pool.submit(r.save, tmp_path / "run") for r in runs]]
    (loser,) = filter(None, errors)
    assert "already exists" in str(loser)
    assert sae.load(tmp_path / "run").estimates.equals(runs[errors.index(None)].estimates)
    assert [path.name for path in tmp_path.iterdir()] == ["run"]


@pytest.mark.slow
def test_the_thread_count_changes_no_figure(tmp_path):
    script = (
        "import industrial_sae as sae, sys\ns = sae.synthetic_survey(4000)\n"
        "sae.estimate(s.directory, s.sample, s.controls, s.sectors).save(sys.argv[1])"
    )
    for threads in "14":
        limits = dict.fromkeys(
            ("POLARS_MAX_THREADS", "NUMBA_NUM_THREADS", "OMP_NUM_THREADS"), threads
        )
        subprocess.run(
            [sys.executable, "-c", script, tmp_path / threads], env=os.environ | limits, check=True
        )
    for name in store.ALSO_AS_CSV:
        assert (tmp_path / "1" / f"{name}.csv").read_bytes() == (
            tmp_path / "4" / f"{name}.csv"
        ).read_bytes()


@pytest.mark.slow
def test_the_audit_does_not_load_numba():
    script = (
        "import industrial_sae as s, sys\ns.audit(sys.argv[1])\nassert 'numba' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script, Path(STORED[-1])], check=True)


@pytest.mark.parametrize("parent", ["whole", "changed", "gone"])
def test_a_recompute_copies_only_inputs_that_are_as_they_were_read(
    run, tmp_path, monkeypatch, parent
):
    run.save(tmp_path / "a")
    loaded, written, write = sae.load(tmp_path / "a"), [], store._write
    directory = tmp_path / "a" / "inputs" / "directory.parquet"
    if parent == "changed":
        run.inputs.directory.head(3).write_parquet(directory)
    elif parent == "gone":
        directory.unlink()
    monkeypatch.setattr(
        store, "_write", lambda frame, path: written.append(path.name) or write(frame, path)
    )
    new = loaded.recompute(
        sample=run.inputs.sample.head(1).select("id", pl.lit(1.5).alias(run.variables[0]))
    )
    new.save(tmp_path / "b")
    assert ("directory.parquet" in written) == (parent != "whole") and "sample.parquet" in written
    again = sae.load(tmp_path / "b").inputs
    assert again.directory.equals(run.inputs.directory) and again.sample.equals(new.inputs.sample)


@pytest.mark.parametrize("parent", ["whole", "changed", "longer", "gone", "broken lines"])
def test_a_recompute_reuses_only_sound_lines_of_the_estimates(run, tmp_path, monkeypatch, parent):
    monkeypatch.setattr(store, "BLOCK_ROWS", 16)
    if parent == "broken lines":
        run = replace(run, estimates=run.estimates.with_columns(province=pl.lit("=two\nlines")))
    run.save(tmp_path / "a")
    loaded, written, write = sae.load(tmp_path / "a"), [], store._write
    earlier = tmp_path / "a" / "estimates.csv"
    if parent == "changed":
        earlier.write_bytes(earlier.read_bytes().replace(b"7", b"8"))
    elif parent == "longer":
        earlier.write_bytes(earlier.read_bytes() + b"more\n")
    elif parent == "gone":
        earlier.unlink()
    monkeypatch.setattr(
        store, "_write", lambda frame, path: written.append(path.name) or write(frame, path)
    )
    new = loaded.recompute(run.fits["subclass"][0], model="ratio", variable=run.variables[1])
    new.save(tmp_path / "b")
    write(new.estimates, tmp_path / "anew.csv")
    assert (tmp_path / "b" / "estimates.csv").read_bytes() == (tmp_path / "anew.csv").read_bytes()
    assert ("estimates.csv" in written) == (parent not in ("whole", "longer"))
    assert sae.load(tmp_path / "b").estimates.equals(new.estimates)
