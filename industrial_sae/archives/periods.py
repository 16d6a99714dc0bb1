"""What an archive's entries come to: each period's runs and releases, and which are final."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from industrial_sae.archives.entries import CONTENT, Archive, Entry, Kind
from industrial_sae.reading.periods import may_be_one, period_key


@dataclass
class Period:
    """One period's entries that were not withdrawn, the oldest first."""

    name: str | None
    runs: list[Entry] = field(default_factory=list)
    releases: list[Entry] = field(default_factory=list)

    @property
    def latest(self) -> Entry | None:
        """Its newest run."""
        return _newest(self.runs)

    @property
    def published(self) -> Entry | None:
        """The run behind its last release, if that is at hand."""
        behind = self.releases[-1].facts["run"] if self.releases else None
        return next((run for run in self.runs if run.facts["id"] == behind), None)

    @property
    def final(self) -> Entry | None:
        """The run that was last published, with any later corrections; else the newest."""
        published = self.published
        return _newest([run for run in self.runs if not published or descends(run, published)])


def descends(run: Entry, other: Entry) -> bool:
    """Say whether a run is the other one, or was recomputed from it."""
    return other.facts["id"] in (run.facts["id"], *run.facts["parents"])


def _newest(runs: list[Entry]) -> Entry | None:
    # Two machines' clocks may differ, but a run is always older than its corrections.
    parents = {parent for run in runs for parent in run.facts["parents"]}
    return next((run for run in reversed(runs) if run.facts["id"] not in parents), None)


def standing(archive: Archive, kind: Kind) -> list[Entry]:
    """List the entries of one kind that were not withdrawn."""
    gone = withdrawn(archive)
    return [entry for entry in archive.entries if entry.kind == kind and entry.number not in gone]


def withdrawn(archive: Archive) -> set[int]:
    """Return the numbers of the entries that were withdrawn."""
    return {entry.facts["withdraws"] for entry in archive.entries if entry.kind == "withdrawal"}


def is_same(first: str | None, second: str | None) -> bool:
    """Say whether two labels name one period. No label is a period of its own."""
    return may_be_one(first, second) if first and second else first == second


def periods_of(archive: Archive) -> list[Period]:
    """List the periods in the order of time."""
    periods = list[Period]()
    for entry in (*standing(archive, "run"), *standing(archive, "release")):
        same = [period for period in periods if is_same(period.name, entry.period)]
        if not same:
            periods += (same := [Period(entry.period)])
        (same[0].runs if entry.kind == "run" else same[0].releases).append(entry)
    for period in periods:  # what was brought in may be older than what was there
        period.runs.sort(key=lambda run: run.facts["created"])
        period.releases.sort(key=lambda release: release.facts["revises"])
    return sorted(periods, key=lambda period: period_key(period.name or ""))


def period_of(archive: Archive, name: str | None) -> Period:
    """Return a period, which may have no entry yet."""
    same = (period for period in periods_of(archive) if is_same(period.name, name))
    return next(same, Period(name))


def periods_before(archive: Archive, name: str | None) -> list[Period]:
    """List the periods before this one. Labels without a number count as they came."""
    periods = periods_of(archive)
    if not any(is_same(period.name, name) for period in periods):
        periods = sorted([*periods, Period(name)], key=lambda one: period_key(one.name or ""))
    at = next(at for at, period in enumerate(periods) if is_same(period.name, name))
    return [period for period in periods[:at] if period.name]


def keys_of(archive: Archive) -> Iterator[tuple[Entry, Path]]:
    """Yield each state of the key, the latest first. It is kept with the release that grew it."""
    for entry in reversed(archive.entries):
        if CONTENT["key"] in entry.files:
            yield entry, entry.folder / CONTENT["key"]
