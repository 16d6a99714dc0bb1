"""The activity tree: each subclass's chain of shorter codes, down to two digits and then all."""

from bisect import bisect_left
from dataclasses import dataclass

import numpy as np

from industrial_sae.estimation.data.names import ALL
from industrial_sae.support.types import Floats, Integers

SHORTEST_CODE = 2


@dataclass(frozen=True)
class ActivityTree:
    """A node is a code. Subclasses are sorted, so those that begin with it form one range."""

    codes: list[str]
    digits: Integers  # [node], 0 for all activities
    first: Integers  # [node] first subclass
    end: Integers  # [node] one past the last subclass
    chain: Integers  # [S, level] longest code first; a short subclass repeats its own node

    def sum_nodes(self, by_subclass: Floats) -> Floats:
        """Sums over each node's subclasses, along the last axis."""
        padded = np.concatenate([by_subclass, np.zeros((*by_subclass.shape[:-1], 1))], axis=-1)
        bounds = np.column_stack([self.first, self.end]).ravel()
        return np.add.reduceat(padded, bounds, axis=-1)[..., ::2]

    def first_with(self, counts: Floats, enough: int) -> Integers:
        """For each subclass, the first node of its chain with enough units, or else the root."""
        suffices = counts[..., self.chain] >= enough
        suffices[..., -1] = True
        return self.chain[np.arange(len(self.chain)), suffices.argmax(axis=-1)]


def activity_tree(subclasses: list[str]) -> ActivityTree:
    """The tree over sorted activity codes."""
    lengths = [*range(max(map(len, subclasses)), SHORTEST_CODE - 1, -1), 0]
    prefixes = np.concatenate([np.array(subclasses, f"U{n}") for n in lengths[:-1]])
    codes, node = np.unique(np.append(prefixes, [""] * len(subclasses)), return_inverse=True)
    names = codes.tolist()
    return ActivityTree(
        codes=[code or ALL for code in names],
        digits=np.strings.str_len(codes).astype(np.int64),
        first=np.array([bisect_left(subclasses, code) for code in names]),
        end=np.array([bisect_left(subclasses, code + ":") for code in names]),  # ':' follows '9'
        chain=node.reshape(len(lengths), -1).T,
    )
