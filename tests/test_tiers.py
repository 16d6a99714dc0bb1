"""The two tiers lose no test between them, and collecting the tests estimates nothing."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import industrial_sae as sae
from tests.conftest import kernels_that_ran
from tests.surveys import small_case

ROOT = Path(__file__).parents[1]
TOY = """
import pytest
def test_quick(): pass
@pytest.mark.slow
def test_long(): pass
@pytest.mark.mostly_slow
@pytest.mark.parametrize("case", "ab")
def test_first(case): pass
@pytest.mark.mostly_slow(quick_one_in=2)
@pytest.mark.parametrize("case", "abc")
def test_some(case): pass
"""
QUICK = {"quick", "first[a]", "some[a]", "some[c]"}
SLOW = {"long", "first[b]", "some[b]"}


def test_collecting_the_tests_estimates_nothing(request):
    assert not request.session.kernels_at_collection, "Estimate in a cached function or a fixture."
    sae.estimate(*small_case())
    assert kernels_that_ran()


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        (["-n0"], QUICK),
        (["-n1"], QUICK),
        (["-n1", "-m", "slow"], SLOW),
        (["-n1", "tests/test_toy.py"], QUICK | SLOW),
        (["-n0", "tests/test_toy.py::test_long"], {"long"}),
        (["-n0", "-k", "long"], {"long"}),
    ],
)
def test_a_command_runs_its_tier_or_all_that_it_names(tmp_path, arguments, expected):
    (tmp_path / "tests").mkdir()
    for name in ("pyproject.toml", "tests/conftest.py", "tests/surveys.py"):
        shutil.copy(ROOT / name, tmp_path / name)
    (tmp_path / "tests" / "test_toy.py").write_text(TOY)
    command = [sys.executable, "-m", "pytest", "-rp", *arguments]
    lines = subprocess.check_output(command, cwd=tmp_path, text=True).splitlines()
    assert {line.partition("::test_")[2] for line in lines if "PASSED" in line} == expected
