"""What the checks find: faults, reported all in one go, and notes."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

from industrial_sae.errors import Fault, InputError
from industrial_sae.notes import Notes
from industrial_sae.support.types import Integers


class Match(NamedTuple):
    """How a table's ids meet the directory's."""

    table: str
    rows: int
    matched: int
    covered: float  # the share of the directory's establishments


class Findings:
    """The faults and notes gathered while reading, so that the user sees all of them at once."""

    def __init__(self) -> None:
        self.matches: list[Match] = []
        self.faults: list[Fault] = []
        self.notes = Notes()

    @contextmanager
    def collecting(self) -> Iterator[None]:
        """Keep the faults of a step that cannot go on, so that other steps are still checked."""
        try:
            yield
        except InputError as error:
            self.faults.extend(error.faults)

    def raise_faults(self) -> None:
        if self.faults:
            raise InputError(*self.faults)


class Records(Sequence[str]):
    """Rows described on demand: a fault may cover millions, of which ten are shown."""

    def __init__(self, positions: Integers, describe: Callable[[int], str]) -> None:
        self._positions, self._describe = positions, describe

    def __len__(self) -> int:
        return len(self._positions)

    def __getitem__(self, at: Any) -> Any:
        if isinstance(at, slice):
            return [self._describe(int(position)) for position in self._positions[at]]
        return self._describe(int(self._positions[at]))

    def __reduce__(self) -> tuple[type, tuple[list[str]]]:
        return list, (self[:],)
