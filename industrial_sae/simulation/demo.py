"""The demo survey as ordinary files."""

from importlib.resources import files
from pathlib import Path

from industrial_sae.settings import INPUT_TABLES
from industrial_sae.simulation.synthetic import synthetic_survey
from industrial_sae.support.writing import new_folder, write_csv


def write_demo(folder: Path) -> Path:
    """Write the inputs and the truth behind them; returns the path of survey.toml."""
    survey = synthetic_survey()
    with new_folder(folder) as draft:
        for name in (*INPUT_TABLES, "population", "true_totals"):
            write_csv(getattr(survey, name), draft / f"{name}.csv")
        (draft / "survey.toml").write_bytes((files(__package__) / "demo_survey.toml").read_bytes())
    return folder / "survey.toml"
