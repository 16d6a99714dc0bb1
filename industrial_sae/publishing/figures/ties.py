"""What a reader knows of how a run's amounts are tied: by identities, and by declared rules."""

import numpy as np

from industrial_sae.confidentiality.deadline import Deadline
from industrial_sae.confidentiality.identities import known_identities
from industrial_sae.inputs.formulas.parsing import identity_signs, rules_of
from industrial_sae.inputs.formulas.parts import find_identities, linked_groups
from industrial_sae.runs.record import RunRecord
from industrial_sae.support.types import Floats

MOST_ANSWERS = 2000  # by which an identity that was found is judged


class Ties:
    """The identities among a run's amounts, declared or found, and the rules that bound them.

    Variables go by their position. A rule such as "exports <= sales" is an identity with one more
    term, its slack, which is never negative and never published.
    """

    def __init__(self, run: RunRecord, deadline: Deadline) -> None:
        variables, sample, settings = run.variables, run.inputs.sample, run.settings
        amounts = [name for name in variables if name not in settings.counts]
        declared = [*identity_signs(settings.identities, variables)]
        bounds = []  # the weights of the variables in each slack, and then its constant
        for rule in rules_of(settings.rules, variables, settings.ratios):
            below, above = rule.holds(np.array([-1, 1]))
            weights = np.array([rule.weights.get(name, 0.0) for name in variables])
            if len(rule.weights) < 2 or not rule.weights.keys() <= set(amounts):
                continue
            if rule.is_equation:
                declared.append(weights)
            elif below != above:
                bounds.append(np.append(weights, rule.constant) * (1 if above else -1))
        self.bounds = np.reshape(bounds, (-1, len(variables) + 1))
        stated = np.reshape(declared, (-1, len(variables)))
        found = (
            find_identities(sample, amounts) @ np.eye(len(variables))[np.isin(variables, amounts)]
        )
        answers = sample.select(variables).gather_every(len(sample) // MOST_ANSWERS + 1)
        self.identities = known_identities(stated, found, answers.to_numpy(), deadline)
        linked = linked_groups(np.vstack([stated, found, self.bounds[:, :-1]]))
        self.groups = [group for group in linked if variables[group[0]] in amounts]

    def identities_of(self, group: list[int]) -> Floats:
        """Return the identities among one group, which may be directory employment alone."""
        identities = np.pad(self.identities, ((0, 0), (0, 1)))[:, group]
        return identities[identities.any(axis=1)]

    def with_slacks(self) -> Floats:
        """Return every tie as an identity among the variables, employment and the slacks."""
        count = len(self.bounds)
        of_bounds = np.hstack([self.bounds[:, :-1], np.zeros((count, 1)), -np.eye(count)])
        return np.vstack([np.pad(self.identities, ((0, 0), (0, 1 + count))), of_bounds])
