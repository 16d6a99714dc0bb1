"""The audit's result, as frames, as text and as JSON."""

import json
from dataclasses import dataclass

import polars as pl

from industrial_sae.display.text import Page, Printable
from industrial_sae.errors import counted

SHOWN = 5
TITLES = {
    "files": "Files that are not as they were written",
    "control": "Districts that miss their control",
    "other_control": "Districts that miss the control in the other file",
    "calibration_table": "Rows of the calibration table that the estimates contradict",
    "sum_of_areas": "Areas that do not add up",
    "sum_of_activities": "Activities that do not add up",
    "rule": "Totals that the calibration rule does not give",
    "errors": "Errors that do not follow from the model's error and the shift",
    "identity": "Totals that break a declared identity",
    "ratio": "Ratios that their parts do not give",
    "factor": "Calibration factors out of range",
    "shift": "Districts that calibration moved by over two model RMSEs",
    "sign": "Totals whose sign calibration changed",
    "observed_moved": "Fully observed cells that calibration moved",
    "negative": "Negative totals of a variable that is never negative in the sample",
    "below_observed": "Totals below their observed part",
    "survey_control": "Sectors and provinces without a given control",
    "stale_control": "Controls that may hold values since corrected",
}


@dataclass(frozen=True, repr=False, eq=False)
class Audit(Printable):
    """``passed``, and the frames ``failures`` and ``warnings``; print it to read them."""

    failures: pl.DataFrame
    warnings: pl.DataFrame
    remarks: list[str]

    @property
    def passed(self) -> bool:
        return self.failures.is_empty()

    @property
    def headline(self) -> str:
        return (
            f"Audit {'passed' if self.passed else 'FAILED'}:"
            f" {counted(len(self.failures), 'failure')}, {counted(len(self.warnings), 'warning')}."
        )

    def to_json(self) -> str:
        # Polars writes an infinite size as null, which JSON has; the json module would not.
        return (
            f'{{"passed": {json.dumps(self.passed)}, "remarks": {json.dumps(self.remarks)},'
            f' "failures": {self.failures.write_json()}, "warnings": {self.warnings.write_json()}}}'
        )

    def page(self, shown: int = SHOWN) -> Page:
        page = Page()
        page.heading(self.headline)
        for remark in self.remarks:
            page.say(remark)
        for severity, frame in (("Failure", self.failures), ("Warning", self.warnings)):
            for (check,), rows in frame.group_by("check", maintain_order=True):
                page.heading(f"{severity}. {TITLES[str(check)]}: {len(rows):,}")
                top = rows.head(shown).drop("check", "size")
                top = top.rename({"message": "finding", "subclasses": "explain"})
                top = pl.DataFrame([column for column in top if column.is_not_null().any()])
                page.table(top.columns, top.fill_null("").rows(), text=range(top.width))
                page.more(shown, len(rows), "; --limit N shows more, and --json all")
        return page
