"""Dealing weighted alternatives among the realizations.

A *combination* takes one branch of every node, and has the product W of their weights. It gets
n realizations, about its share of them and at least one, which divide W among them. So the
branches' weights are exact, and only what varies within a combination is sampled.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from oq_nonergodic.errors import InputError, listing
from oq_nonergodic.hazard.stratification import tail_strata
from oq_nonergodic.tables.alternatives import Node


class Deal(NamedTuple):
    """Each realization's ``weights``, ``combination``, and ``chosen`` branch of each node.

    ``chosen`` has axes (node, realization).
    """

    weights: np.ndarray
    combination: np.ndarray
    chosen: np.ndarray

    def take(self, order: np.ndarray) -> "Deal":
        return Deal(*(values[..., order] for values in self))


def combinations(nodes: Sequence[Node]) -> int:
    return math.prod(map(len, nodes))


def check_enough(nodes: Sequence[Node], realizations: int) -> None:
    """Refuse fewer realizations than combinations."""
    if (count := combinations(nodes)) > realizations:
        kinds = listing(f"{len(node)} of {node.kind}" for node in nodes)
        raise InputError(
            f"The weighted alternatives ({kinds}) have {count:,} combinations, and each needs a "
            f"realization. Give --realizations {10 * count} or so, or use fewer alternatives."
        )


def _counts(weights: np.ndarray, total: int) -> np.ndarray:
    """Divide ``total`` in proportion to the weights, by largest remainders and at least 1 each."""
    wanted = weights * total
    counts = np.maximum(np.floor(wanted + 1e-9), 1).astype(int)
    while (missing := total - counts.sum()) != 0:
        if missing > 0:
            counts[np.argmax(wanted - counts)] += 1
        else:
            counts[np.argmax(np.where(counts > 1, counts - wanted, -np.inf))] -= 1
    return counts


def deal(nodes: Sequence[Node], realizations: int, seed: int, with_tails: bool = False) -> Deal:
    """Give every realization a combination, in a random order.

    ``with_tails`` divides each combination's weight as `tail_strata` does, instead of evenly.
    """
    check_enough(nodes, realizations)
    branches = list(itertools.product(*(range(len(node)) for node in nodes)))
    weights = np.array([math.prod(one) for one in itertools.product(*(n.weights for n in nodes))])
    counts = _counts(weights, realizations)
    combination = np.arange(len(counts)).repeat(counts)
    shares = [tail_strata(n)[1] if with_tails else np.full(n, 1 / n) for n in counts]
    chosen = np.array(branches, dtype=np.int16).reshape(len(counts), -1)[combination].T
    in_order = Deal(weights[combination] * np.concatenate(shares), combination, chosen)
    return in_order.take(np.random.default_rng([seed, 3]).permutation(realizations))
