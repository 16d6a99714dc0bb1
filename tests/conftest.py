import signal
import sys
from collections import Counter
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


def is_quick_tier(config):
    """Plain `pytest` is. A path, -k or -m says for itself which tests are wanted."""
    return not (config.option.file_or_dir or config.option.keyword or config.option.markexpr)


@pytest.hookimpl(tryfirst=True)  # before -m reads the marks
def pytest_collection_modifyitems(config, items):
    cases = Counter()
    for item in items:
        if mark := item.get_closest_marker("mostly_slow"):
            if cases[item.function] % mark.kwargs.get("quick_one_in", len(items)):
                item.add_marker("slow")
            cases[item.function] += 1
    if is_quick_tier(config):
        config.hook.pytest_deselected(items=[i for i in items if i.get_closest_marker("slow")])
        items[:] = [item for item in items if not item.get_closest_marker("slow")]


def pytest_terminal_summary(terminalreporter, config):
    if is_quick_tier(config):
        terminalreporter.write_line("This was the quick tier. For the rest, run: pytest -m slow")


def kernels_that_ran():
    """Every estimate runs some of the package's kernels, which numba then holds compiled."""
    return {
        f"{module.__name__}.{name}"
        for module in list(sys.modules.values())
        if getattr(module, "__name__", "").startswith("industrial_sae.")
        for name, value in vars(module).items()
        if type(value).__name__ == "CPUDispatcher" and value.overloads
    }


def pytest_collection_finish(session):
    session.kernels_at_collection = kernels_that_ran()
