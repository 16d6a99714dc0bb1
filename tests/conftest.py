import signal
from typing import NamedTuple

import pytest
from hypothesis import settings

from industrial_sae.cli.main import main
from tests.surveys import random_survey

# The same cases on every machine; an estimate is slow the first time, while numba compiles.
settings.register_profile("fixed", derandomize=True, deadline=None, database=None, max_examples=8)
settings.load_profile("fixed")


class Result(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs the command in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)
    handler = signal.getsignal(signal.SIGTERM)

    def run(*arguments):
        with pytest.raises(SystemExit) as stopped:
            main([str(argument) for argument in arguments])
        return Result(stopped.value.code or 0, *capsys.readouterr())

    yield run
    signal.signal(signal.SIGTERM, handler)


@pytest.fixture
def survey_file(tmp_path):
    """A random survey on disk, with all four tables."""
    folder = tmp_path / "inputs"
    folder.mkdir()
    survey = random_survey(5, weights=True, sectors=True, controls="fine")
    for name, frame in survey._asdict().items():
        frame.write_csv(folder / f"{name}.csv")
    path = folder / "survey.toml"
    path.write_text("".join(f'{name} = "{name}.csv"\n' for name in survey._fields))
    return path


@pytest.fixture
def no_influential_units(monkeypatch):
    """Estimating again for each of them would take most of a test's time."""
    monkeypatch.setattr("industrial_sae.diagnostics.influence.MOST_WORK", 0)
