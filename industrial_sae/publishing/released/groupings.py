"""Which establishments each cell of a released table held."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from industrial_sae.errors import Fault, InputError, listed
from industrial_sae.inputs.auxiliary.groups import group_names
from industrial_sae.inputs.formulas.parsing import EMPLOYMENT
from industrial_sae.inputs.survey.classification import REVISIONS, standard_groupings
from industrial_sae.inputs.survey.sectors import DIVISION
from industrial_sae.publishing.released.folders import Released
from industrial_sae.publishing.tables.levels import Level, Recipe, check_digits_of, yearbook_levels
from industrial_sae.publishing.tables.table import Table
from industrial_sae.reading.reader import Reader
from industrial_sae.runs.fitted import FittedRun
from industrial_sae.runs.record import RunRecord, RunSource
from industrial_sae.runs.store.folder import opened
from industrial_sae.runs.versions import find_run
from industrial_sae.tabulating.rows import dimensions

MOST_REVISED = 0.25  # of a sector's employment


def released_table(
    released: Released, fitted: FittedRun, groups: Reader | None, at_hand: Sequence[RunSource]
) -> Table:
    """The released table, over this run's establishments."""
    run = fitted.run
    if set(released.table["variable"]) - {EMPLOYMENT} <= set(released.unmatched(run.variables)):
        problem = f"has none of the run's variables, only {listed(released.unmatched([]))}"
        remedy = "Name the variables alike. If they are unrelated, leave this folder out."
        raise InputError(Fault(released.folder, problem, remedy))

    def level(recipe: Recipe) -> Level:
        name = recipe["name"]
        if "key" not in recipe:
            sectors = _sectors_by_name(released, name, run)
            return Level(name, "nace", dict(zip(run.inputs.sectors["nace"], sectors, strict=True)))
        if recipe["key"] != "id":
            return Level(**recipe)
        if "codes_of" in recipe:
            today = find_run(run, recipe["codes_of"], at_hand)
            regrouped = yearbook_levels(run, opened(today, ())) if today else []
            if found := [own for own in regrouped if own.name == name and own.codes_of]:
                return found[0]
            problem = f"shows {released.period} on the codes of a later run, which is not at hand"
            remedy = "Name the run that it was published from too, with --released."
        elif groups and name in group_names(groups):
            members = dimensions(fitted, [name], groups, ())[0]
            then, now = recipe.get("check_digits"), check_digits_of(members, run)
            if not then or then[0] != now[0] or then == now:  # other ids leave no way to tell
                return Level(name, "id", by_id=members)
            problem = f"is by '{name}', whose groups then had other members or names"
            remedy = f"Keep the column '{name}' as it was, and give the new one another name."
        else:
            problem = f"is by '{name}', whose establishments a public folder cannot list"
            remedy = f"Give --groups a table by id with the column '{name}', as it was then."
        raise InputError(Fault(released.folder, problem, remedy))

    return Table(
        released.axes, [[level(recipe) for recipe in axis] for axis in released.origin.levels]
    )


def _sectors_by_name(released: Released, grouping: str, run: RunRecord) -> list[str]:
    """Each subclass's sector, for a folder that does not record them. The run must know them."""
    sectors = run.inputs.sectors
    shown = set(released.table.filter(activity_level=grouping)["activity"])
    options = [sectors[grouping].to_list()] if grouping in sectors else []
    if grouping == DIVISION:  # whose meaning needs no table
        return options[0]
    for revision in REVISIONS:
        of_division = standard_groupings(revision).get(grouping, {})
        options.append([of_division.get(code[:2]) for code in sectors["nace"]])
    fitting = [own for own in options if None not in own and shown <= set(own)]
    if not fitting:
        problem = f"is by '{grouping}', whose sectors the run does not have"
        remedy = "Add that grouping to the run's sectors table, as it was then, and run again."
        raise InputError(Fault(released.folder, problem, remedy))
    coarsest = min(fitting, key=lambda own: len(set(own)))
    if moved := _redefined(released, grouping, run, coarsest):
        problem = f"has sectors of '{grouping}' that then held other activities"
        remedy = "Keep that grouping as it was, and give the new one another name."
        raise InputError(Fault(released.folder, problem, remedy, records=moved))
    return coarsest


def _redefined(released: Released, grouping: str, run: RunRecord, sectors: list[str]) -> list[str]:
    """Those whose employment has changed by just that of some activity, or very much."""
    rows = run.estimates.filter(
        variable=run.variables[0], activity_level="subclass", area_level="region"
    )
    staff = dict(rows.select("activity", EMPLOYMENT).rows())
    of_sector, of_code = defaultdict[str, float](float), defaultdict[str, float](float)
    for code, sector in zip(run.inputs.sectors["nace"], sectors, strict=True):
        of_sector[sector] += staff[code]
        for length in range(2, len(code) + 1):
            of_code[code[:length]] += staff[code]
    then = released.table.filter(variable=EMPLOYMENT, activity_level=grouping, area_level="region")
    gaps = {
        sector: of_sector[sector] - total
        for sector, total in then.select("activity", "total").drop_nulls().rows()
        if not np.isclose(of_sector[sector], total)
    }
    has_moved = min(gaps.values(), default=0) < 0 < max(gaps.values(), default=0)
    return [
        sector
        for sector, gap in gaps.items()
        if abs(gap) > MOST_REVISED * of_sector[sector]
        or (has_moved and np.isclose(abs(gap), list(of_code.values())).any())
    ]
