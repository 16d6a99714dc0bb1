"""The run as users meet it in Python."""

from os import PathLike
from pathlib import Path
from typing import Any

from industrial_sae.errors import counted
from industrial_sae.inputs.read import Inputs, read_inputs
from industrial_sae.inputs.table import Source
from industrial_sae.runs.record import RunRecord, new_provenance
from industrial_sae.runs.store import load_run, save_run
from industrial_sae.settings import Settings, validated


class Run(RunRecord):
    """The tables of one run, as polars frames, with the settings and inputs that gave them.

    ``estimates``, ``fits``, ``calibration``, ``survey``, ``cells``, ``error_terms`` and
    ``notes`` are described in docs/reference.md.

    >>> import industrial_sae as sae
    >>> survey = sae.synthetic_survey(600)
    >>> run = sae.estimate(survey.directory, survey.sample)
    >>> run.estimates.filter(activity_level="all", area_level="province")["area"].n_unique()
    3
    """

    def __repr__(self) -> str:
        return (
            f"<Run: {counted(len(self.variables), 'variable')},"
            f" {counted(len(self.inputs.directory), 'establishment')},"
            f" {counted(len(self.estimates), 'estimate')}, {counted(len(self.notes), 'note')}>"
        )

    def save(self, path: str | PathLike[str]) -> None:
        """Write the run to a new folder that only its owner can read; see ``load``."""
        save_run(self, Path(path))


def estimate(
    directory: Source,
    sample: Source,
    controls: "Source | None" = None,
    sectors: "Source | None" = None,
    **settings: Any,
) -> Run:
    """Calibrated totals and their errors, for every variable, activity and area.

    Each table is a path, or a polars or pandas frame. The keywords are the settings of
    docs/reference.md. Bad data or settings raise ``InputError``.

    >>> import industrial_sae as sae
    >>> survey = sae.synthetic_survey(600)
    >>> run = sae.estimate(survey.directory, survey.sample, variables=["net_sales"], min_units=8)
    >>> run.variables
    ['net_sales']
    """
    checked = validated(Settings, settings)
    sources = {"directory": directory, "sample": sample, "controls": controls, "sectors": sectors}
    return run_on(read_inputs(sources, checked), checked)


def run_on(inputs: Inputs, settings: Settings) -> Run:
    # Imported here: numba takes a second to load, and reading a stored run does not need it.
    from industrial_sae.runs.pipeline import compute_tables

    return Run(settings, inputs, provenance=new_provenance(), **compute_tables(inputs, settings))


def load(path: str | PathLike[str]) -> Run:
    """Open a stored run, after checking every file against its hash.

    >>> import tempfile
    >>> import industrial_sae as sae
    >>> survey = sae.synthetic_survey(600)
    >>> run = sae.estimate(survey.directory, survey.sample)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     run.save(f"{folder}/2003")
    ...     sae.load(f"{folder}/2003").estimates.equals(run.estimates)
    True
    """
    return Run(**load_run(Path(path)))
