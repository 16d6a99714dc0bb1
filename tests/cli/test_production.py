"""The commands run and demo."""

import hashlib
import json
import subprocess
import sys
from pathlib import Path

import polars as pl
import pytest

import industrial_sae as sae
from tests.surveys import SMALL_CASE, assert_same_table, read_small, small_case

SMALL = ("--directory", SMALL_CASE / "directory.csv", "--sample", SMALL_CASE / "sample.csv")


def test_run_writes_the_worked_case(cli):
    result = cli("run", *SMALL, "--out", "run")
    assert result.status == 0
    assert "149 establishments" in result.out
    assert "Goierri" in result.out
    expected = read_small("expected_estimates")
    written = pl.read_csv("run/estimates.csv", schema_overrides={"activity": pl.String})
    assert_same_table(written, expected, "estimates", ["total", "rmse"])
    assert sae.load("run").estimates.equals(pl.read_parquet("run/estimates.parquet"))


@pytest.mark.slow
def test_parquet_and_pandas_give_the_same_as_polars(tmp_path):
    frames = small_case()
    paths = [tmp_path / "directory.parquet", tmp_path / "sample.parquet"]
    for frame, path in zip(frames, paths, strict=True):
        frame.write_parquet(path)
    expected = sae.estimate(*frames).estimates
    assert sae.estimate(*paths).estimates.equals(expected)
    assert sae.estimate(*(frame.to_pandas() for frame in frames)).estimates.equals(expected)
    assert len(expected.to_pandas()) == len(expected)


def test_the_manifest_holds_the_hashes_of_inputs_and_outputs(cli, survey_file):
    cli("run", survey_file, "--out", "run")
    manifest = json.loads(Path("run/manifest.json").read_text())
    written = [path for path in Path("run").rglob("*.*") if path.name != "manifest.json"]
    assert manifest["files"] == {
        path.relative_to("run").as_posix(): hashlib.sha256(path.read_bytes()).hexdigest()
        for path in written
    }
    sample = survey_file.with_name("sample.csv").read_bytes()
    assert manifest["inputs"]["sample"]["sha256"] == hashlib.sha256(sample).hexdigest()


@pytest.mark.skipif(sys.platform == "win32", reason="POSIX permissions")
def test_only_the_owner_can_read_a_run(cli):
    cli("run", *SMALL, "--out", "run")
    assert {path.stat().st_mode & 0o077 for path in [Path("run"), *Path("run").rglob("*")]} == {0}


def test_flags_win_over_the_file(cli, survey_file):
    survey_file.write_text(survey_file.read_text() + "min_units = 3\nperiod = 2003\n")
    cli("run", survey_file, "--out", "run", "--min-units", 7, "--variable", "profit")
    settings = sae.load("run").settings
    assert (settings.min_units, settings.period, settings.variables) == (7, "2003", ("profit",))


def test_an_unknown_key_suggests_the_nearest(cli, survey_file):
    survey_file.write_text(survey_file.read_text() + "calibrate_bi = 'fine'\n")
    result = cli("run", survey_file, "--out", "run")
    assert result.status == 2
    assert "survey.toml" in result.err
    assert "Did you mean 'calibrate_by'?" in result.err


def test_bad_input_writes_nothing(cli, survey_file):
    sample = survey_file.with_name("sample.csv")
    sample.write_text(sample.read_text().replace("E002,", "X002,"))
    result = cli("run", survey_file, "--out", "runs/a")
    assert (result.status, result.out) == (2, "")
    assert "sample.csv, column 'id'" in result.err
    assert "row 4: 'X002'" in result.err
    assert not Path("runs").exists()


def test_a_run_is_never_overwritten(cli):
    cli("run", *SMALL, "--out", "run")
    before = Path("run/manifest.json").read_bytes()
    result = cli("run", *SMALL, "--out", "run", "--min-units", 3)
    assert (result.status, "already exists" in result.err) == (2, True)
    assert Path("run/manifest.json").read_bytes() == before


def test_labels_stay_text_on_screen_and_in_csv(cli):
    directory, _ = small_case()
    name = "=1+[bold]x\x1b[2J"
    directory.with_columns(pl.col("district").replace("Goierri", name)).write_csv("d.csv")
    result = cli("run", *SMALL[2:], "--directory", "d.csv", "--out", "run")
    assert "=1+[bold]x\\x1b[2J" in result.out
    assert "'" + name in pl.read_csv("run/estimates.csv", infer_schema=False)["area"]
    assert name in sae.load("run").estimates["area"]


@pytest.mark.slow
def test_the_demo_is_near_its_truth(cli):
    assert cli("demo").status == 0
    run = sae.load("demo/run")
    districts = run.estimates.filter(activity_level="all", area_level="district")
    both = districts.join(
        pl.read_csv("demo/true_totals.csv").filter(variable="value_added"),
        left_on=["variable", "area"],
        right_on=["variable", "district"],
    )
    assert len(both) == 20
    assert (both["total"] / both["total_right"] - 1).abs().median() < 0.03


@pytest.mark.parametrize("command", [[], ["publish"], ["audit"], ["area"], ["area", "fit"]])
def test_help_names_no_value_after_a_switch(command, cli):
    shown = cli(*command, "--help").out
    assert "Show this message" in shown and "bool" not in shown.lower()


def test_help_does_not_load_numba():
    script = (
        "import sys\nfrom industrial_sae.cli.main import main\n"
        "try: main(['run', '--help'])\nfinally: assert 'numba' not in sys.modules"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True)
    assert b"--min-units" in done.stdout
