"""The hazard curve of each realization, and the alternatives that a job's realizations take."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from oq_nonergodic.hazard.result import Hazard, paths_of, weights_of
from oq_nonergodic.tables.alternatives import Alternatives
from oq_nonergodic.tables.table import Table

#: A sampled tree takes each realization a whole number of times, which moves a branch's weight by
#: up to about this much.
_SAMPLED = 0.02
#: It can also miss the lightest, in the site term's far tails, but takes at least this share.
_FEWEST_TAKEN = 0.9


class Realizations(NamedTuple):
    """The realizations that have weight. ``rates`` has axes (realization, level)."""

    numbers: np.ndarray
    weights: np.ndarray
    rates: np.ndarray

    @classmethod
    def of_paths(
        cls, realization: np.ndarray, weights: np.ndarray, rates: np.ndarray
    ) -> "Realizations":
        """Average the paths of each realization, over their backbones and source models."""
        numbers, position = np.unique(realization, return_inverse=True)
        totals, sums = np.bincount(position, weights), np.zeros((len(numbers), rates.shape[1]))
        np.add.at(sums, position, weights[:, None] * rates)
        return cls(numbers, totals, sums / totals[:, None])

    def as_dealt(self, alternatives: Alternatives) -> Alternatives | None:
        """Return the alternatives of these realizations alone, if they stand for all the dealt.

        They must be nearly all, and give each branch its own weight.
        """
        count, shares = alternatives.chosen.shape[1], self.weights / (self.weights.sum() or 1)
        if len(self.numbers) < _FEWEST_TAKEN * count or self.numbers.max() >= count:
            return None
        taken = Alternatives(alternatives.nodes, alternatives.chosen[:, self.numbers])
        are_right = all(
            np.allclose(np.bincount(chosen, shares, len(node)), node.weights, atol=_SAMPLED)
            for node, chosen in zip(taken.nodes, taken.chosen, strict=True)
        )
        return taken if are_right else None


def by_realization(hazard: Hazard, site: int, imt: int) -> Realizations:
    """Return the curves of a site's realizations, whichever tables their paths read."""
    realization, weights = paths_of(hazard).realization[site], weights_of(hazard)[site, :, imt]
    own = (realization >= 0) & (weights > 0)
    return Realizations.of_paths(realization[own], weights[own], hazard.rates[site, own, imt])


def is_dealt(table: Table) -> bool:
    """Tell whether a table's realizations were dealt alternatives, or draws of a site term."""
    return not table.is_null and bool(table.alternatives or table.site_terms)


def common_alternatives(tables: Sequence[Table]) -> Alternatives | None:
    """Return the alternatives of some tables, which may have no nodes, or None if they disagree."""
    adjusting = [table for table in tables if not table.is_null]
    if len({table.realizations for table in adjusting}) != 1:
        return None
    none = Alternatives((), np.empty((0, adjusting[0].realizations), int))
    first, *others = (table.alternatives or none for table in adjusting)
    agree = (x.nodes == first.nodes and np.array_equal(x.chosen, first.chosen) for x in others)
    return Alternatives(first.nodes, first.chosen) if all(agree) else None
