"""The audit's result, as frames, as text and as JSON."""

import json
from dataclasses import dataclass
from textwrap import fill

import polars as pl

from industrial_sae.display.text import Page, Printable
from industrial_sae.errors import counted

ALWAYS_SHOWN = ("contradiction", "negative", "below_reported", "survey_control", "odd_changes")
SHOWN = 5
MATTERS = 0.0005  # of a variable's size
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
    "count": "Counts that the answers rule out",
    "ratio": "Ratios that their parts do not give",
}


@dataclass(frozen=True, repr=False, eq=False)
class Audit(Printable):
    """``passed``, and the frames ``failures`` and ``warnings``; print it to read them.

    ``causes`` groups the warnings and the run's own doubts, the one that moves a total most first.
    """

    failures: pl.DataFrame
    warnings: pl.DataFrame
    remarks: list[str]
    causes: pl.DataFrame

    @property
    def passed(self) -> bool:
        return self.failures.is_empty()

    @property
    def headline(self) -> str:
        if not self.passed:
            return f"Audit FAILED: {counted(len(self.failures), 'failure')}."
        count = len(leading(self.causes))
        nothing = "nothing large" if len(self.causes) else "nothing"
        return f"Audit passed, with {counted(count, 'thing') if count else nothing} to look at."

    def to_json(self) -> str:
        # Polars writes an infinite size as null, which JSON has; the json module would not.
        frames = (
            f'"{name}": {getattr(self, name).write_json()}'
            for name in ("failures", "warnings", "causes")
        )
        head = json.dumps({"passed": self.passed, "remarks": self.remarks})
        return f"{head[:-1]}, {', '.join(frames)}}}"

    def page(self, limit: int | None = None) -> Page:
        page, shown = Page(), SHOWN if limit is None else limit
        page.heading(self.headline)
        for (check,), rows in self.failures.group_by("check", maintain_order=True):
            page.heading(f"Failure. {TITLES[str(check)]}: {len(rows):,}")
            top = rows.head(shown).select("variable", "activity", "area", finding="message")
            top = pl.DataFrame([column for column in top if column.is_not_null().any()])
            page.table(top.columns, top.fill_null("").rows(), text=range(top.width))
            page.more(shown, len(rows), "; --limit N shows more, and --json all")
        first = leading(self.causes) if limit is None else self.causes.head(shown)
        for rank, row in enumerate(first.to_dicts(), 1):
            page.heading(f"{rank}. {row['lead']}")
            page.say(fill(row["message"], 100, initial_indent="   ", subsequent_indent="   "))
            page.say(f"   Next: {row['command']}")
        page.say()
        if len(first) < len(self.causes):
            others = counted(len(self.causes) - len(first), "lesser cause")
            page.say(f"Not shown: {others}. --limit N lists the first N, and --json every finding.")
        page.say("\n".join(self.remarks))
        return page


def leading(causes: pl.DataFrame) -> pl.DataFrame:
    """The few that matter most; and whatever their size, totals that no reader would believe."""
    is_first = (pl.int_range(pl.len()) < SHOWN) & (pl.col("effect").fill_null(1) >= MATTERS)
    return causes.filter(is_first | pl.col("cause").is_in(ALWAYS_SHOWN))
