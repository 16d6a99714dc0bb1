"""The time limit of a publication, which every stage looks at between its steps."""

from collections.abc import Iterable, Iterator
from time import monotonic
from typing import NamedTuple, TypeVar

from industrial_sae.errors import Fault, InputError

T = TypeVar("T")


class Deadline(NamedTuple):
    """A deadline falls so many seconds after a start on the monotonic clock."""

    start: float
    seconds: float

    def require_time(self) -> float:
        """Refuse to go on once the time is up; until then, give the seconds that are left."""
        if (left := self.start + self.seconds - monotonic()) <= 0:
            raise self.refusal()
        return left

    def timed(self, steps: Iterable[T]) -> Iterator[T]:
        """Yield the steps for as long as there is time to begin one, and then refuse to go on."""
        for step in steps:
            self.require_time()
            yield step

    def refusal(self) -> InputError:
        """Return the error that tells the user that the time is up."""
        problem = f"the tables were not ready within the time limit of {self.seconds:g} seconds"
        remedy = "Nothing was written. Give a longer --time-limit, or ask for a coarser table."
        return InputError(Fault("publish", problem, remedy))
