"""Take typed columns from a table by their standard names, recording each fault with its rows."""

from collections.abc import Callable, Sequence

import numpy as np
import polars as pl

from industrial_sae.errors import Fault, InputError, counted, listed
from industrial_sae.reading.files import open_table
from industrial_sae.reading.findings import Findings, Records
from industrial_sae.reading.labels import BLANK, Labels, as_text, factorize
from industrial_sae.reading.table import Source
from industrial_sae.settings import ReadSettings
from industrial_sae.survey import Flags


def fold(name: str) -> str:
    return name.strip().casefold()


class Reader:
    """One table being checked. A cell that is at fault comes back as missing."""

    def __init__(
        self, source: Source, role: str, settings: ReadSettings, findings: Findings
    ) -> None:
        self.role, self.settings, self.findings = role, settings, findings
        self.table = open_table(source, role)
        self._headers = {fold(header): header for header in self.table.frame.columns}

    def header(self, name: str) -> str | None:
        """The table's own header for a standard name."""
        columns = self.settings.columns
        mapped = columns.get(f"{self.role}.{name}", columns.get(name, name))
        return self._headers.get(fold(mapped), self._headers.get(fold(name)))

    def others(self, names: Sequence[str]) -> list[str]:
        """The headers that stand for none of these names."""
        taken = {self.header(name) for name in names} | {self._headers.get(n) for n in names}
        return [header for header in self.table.frame.columns if header not in taken]

    def require(self, *names: str) -> None:
        found = listed(self.table.frame.columns, 30)
        faults = [
            Fault(
                self.table.name,
                f"has no column '{name}'; its columns are: {found}",
                f'Name yours under [columns] in survey.toml, as {name} = "YOUR_COLUMN",'
                f" or with --column {name}=YOUR_COLUMN.",
            )
            for name in names
            if self.header(name) is None
        ]
        if self.table.frame.is_empty() and not faults:
            faults = [Fault(self.table.name, "has no rows", "Check the export.")]
        if faults:
            raise InputError(*faults)

    def raw(self, name: str) -> pl.Series:
        return self.table.frame.get_column(self.header(name) or name)

    def fault(
        self,
        name: str,
        rows: Flags | pl.Series,
        problem: str,
        remedy: str,
        detail: Callable[[int], str] | None = None,
    ) -> None:
        """Record a fault of these rows, if there are any."""
        if not rows.any():
            return
        positions = np.flatnonzero(rows if isinstance(rows, np.ndarray) else rows.fill_null(False))
        column, ids = self.raw(name), None
        if name != "id" and self.header("id"):
            ids = self.raw("id")

        def describe(position: int) -> str:
            place = f"row {self.table.row_number(position)}"
            if ids is not None:
                place += f" (id {ids[position]})"
            value = "blank" if column[position] is None else repr(column[position])
            return f"{place}: {value}{detail(position) if detail else ''}"

        problem = f"{problem} in {counted(len(positions), 'row')}"
        self.findings.faults.append(
            Fault(self.table.name, problem, remedy, column.name, Records(positions, describe))
        )

    def ids(self, name: str = "id") -> pl.Series:
        """Text that must be filled in, and different in each row."""
        ids = as_text(self.raw(name)).str.strip_chars().replace("", None)
        self.fault(name, ids.is_null(), "is blank", "Give every row an id.")
        if ids.n_unique() < len(ids):
            repeated = ids.is_duplicated() & ids.is_not_null()
            self.fault(name, repeated, "is repeated", "Keep one row for each establishment.")
        return ids

    def labels(self, name: str, required: bool = True) -> Labels:
        labels = factorize(self.raw(name))
        labels = labels.renamed([text.strip() for text in labels.names])
        if required:
            self.fault(name, labels.index == BLANK, "is blank", "Fill it in.")
        return labels

    def codes(self, name: str) -> Labels:
        labels = self.labels(name)
        good = [text.isascii() and text.isdigit() and len(text) >= 2 for text in labels.names]
        self.fault(
            name,
            labels.where([not ok for ok in good]),
            "is not an activity code",
            "Write two or more digits, such as 25110.",
        )
        return labels.renamed([t if ok else None for t, ok in zip(labels.names, good, strict=True)])

    def parse_numbers(self, name: str) -> tuple[pl.Series, pl.Series]:
        """The values, and which cells hold something else."""
        column = self.raw(name)
        if column.dtype.is_numeric():
            values = column.cast(pl.Float64).fill_nan(None)
            return values, pl.repeat(False, len(values), eager=True)
        text = column.cast(pl.String).str.strip_chars().replace("", None)
        values = text.cast(pl.Float64, strict=False)
        return values.fill_nan(None), values.is_null() & text.is_not_null()

    def numbers(self, name: str, required: bool = False) -> pl.Series:
        values, unreadable = self.parse_numbers(name)
        blank = "" if required else ", or leave the cell blank"
        self.fault(name, unreadable, "is not a number", f"Write a number{blank}.")
        if required:
            self.fault(name, values.is_null() & ~unreadable, "is missing", "Fill it in.")
        if (infinite := values.is_infinite().fill_null(False)).any():
            self.fault(name, infinite, "is infinite", f"Write a finite number{blank}.")
            values = values.clone().scatter(infinite.arg_true(), None)
        return values

    def flags(self, name: str) -> pl.Series:
        """A yes/no column; blank is no."""
        labels = self.labels(name, required=False)
        words = [fold(text) for text in labels.names]
        unknown = labels.where([word not in ("1", "0", "true", "false") for word in words])
        self.fault(name, unknown, "is neither yes nor no", "Write 1 or 0.")
        return pl.Series(labels.where([word in ("1", "true") for word in words]))
