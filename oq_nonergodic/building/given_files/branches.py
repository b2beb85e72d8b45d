"""The columns `branch` and `weight`, which make the rows of a file into weighted alternatives."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from oq_nonergodic import notices
from oq_nonergodic.building.given_files.columns import name_key
from oq_nonergodic.errors import InputError, listing
from oq_nonergodic.io.sheets import as_number, is_blank
from oq_nonergodic.tables.alternatives import Node

MAX_BRANCHES = 100
#: In place of a position: the row has no name, and holds for all.
ALL = -1
#: Rounded weights may miss a sum of 1 by this much at most, and by the second without a warning.
_MOST_ROUNDING, _QUIET_ROUNDING = 0.0101, 0.0021
_LONGEST_NAME = 100
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")


@dataclass(frozen=True)
class Branches:
    """A file's branches in the order of their first rows, with their weights as written.

    ``of_row`` is the position of each row's branch, or `ALL`.
    """

    path: str
    names: tuple[str, ...]
    weights: tuple[float, ...]
    of_row: np.ndarray

    def among(self, rows: np.ndarray) -> tuple[int, ...]:
        """Return the branches that some rows name. If they name none, that is `ALL` alone."""
        return tuple(int(one) for one in np.unique(self.of_row[rows]) if one != ALL) or (ALL,)

    def rows_of(self, branch: int, rows: np.ndarray) -> np.ndarray:
        """Return those of some rows that hold for a branch."""
        own = self.of_row[rows]
        return rows[(own == branch) | (own == ALL)]

    def label(self, branch: int) -> str:
        """Return the words that follow the file's name, in a message about one branch."""
        return "" if branch == ALL else f", in the branch {self.names[branch]!r},"

    def node(self, kind: str, chosen: Sequence[int], where: str = "") -> Node:
        """Return the node of some branches, with weights that add up to exactly 1."""
        if ALL in chosen:
            return Node.without_choice(kind)
        names = tuple(self.names[i] for i in chosen)
        weights = tuple(self.weights[i] for i in chosen)
        _check_sum(Node(kind, names, weights), f"{self.path}: the weights{where}")
        if len(names) == 1:
            return Node.without_choice(kind)
        return Node(kind, names, tuple(weight / math.fsum(weights) for weight in weights))


def read_branches(path: str, rows: pd.DataFrame) -> Branches:
    """Read the texts under ``branch`` and ``weight``, if the rows have them."""
    if "branch" not in rows and "weight" not in rows:
        return Branches(path, (), (), np.full(len(rows), ALL))
    blank = np.full(len(rows), "", dtype=object)
    texts, cells = (
        rows[name].to_numpy() if name in rows else blank for name in ("branch", "weight")
    )
    lines, weights = rows["line"].to_numpy(), _weights(path, cells, rows["line"].to_numpy())
    is_named = np.array([bool(text) for text in texts])
    is_named &= ~(np.isnan(weights) & np.array([is_blank(text) for text in texts]))
    if len(stray := np.flatnonzero(~is_named & (np.abs(weights - 1) > 0))):
        raise InputError(
            f"{path}, line {lines[stray[0]]}: the weight {cells[stray[0]]!r} belongs to no branch. "
            "Name it under a header branch. A row for all the branches has no weight."
        )
    names, of_row = distinct_names(path, "branch", np.where(is_named, texts, ""), lines)
    if len(names) > MAX_BRANCHES:
        raise InputError(
            f"{path} has {len(names):,} branches; the limit is {MAX_BRANCHES}. Merge similar "
            "ones, and add up their weights."
        )
    own = (of_row == branch for branch in range(len(names)))
    found = [
        _weight_of(path, name, weights[one], lines[one], len(names))
        for name, one in zip(names, own, strict=True)
    ]
    return Branches(path, names, tuple(found), of_row)


def distinct_names(
    path: str, column: str, texts: np.ndarray, lines: np.ndarray
) -> tuple[tuple[str, ...], np.ndarray]:
    """Return a column's names as first spelled, and each row's position among them, or `ALL`."""
    spelling, spellings = pd.factorize(texts)
    keys = np.array([name_key(text) or None for text in spellings], dtype=object)
    of_row = pd.factorize(keys)[0][spelling]
    named = np.flatnonzero(of_row != ALL)
    first = named[np.unique(of_row[named], return_index=True)[1]]
    names = tuple(" ".join(text.split()) for text in texts[first])
    for name, line in zip(names, lines[first], strict=True):
        if len(name) > _LONGEST_NAME or _CONTROL.search(name):
            raise InputError(
                f"{path}, line {line}: the {column} is {name[:_LONGEST_NAME]!r}. Give it a name "
                f"of at most {_LONGEST_NAME} printable characters."
            )
    heads_a_block = np.append(of_row, 0)[named + 1] == ALL
    if len(named) == len(names) > 1 and named[0] == 0 and heads_a_block.all():
        raise InputError(
            f"{path}, line {lines[1]}: each {column} is named only in the first of its rows, as "
            f"with merged cells. An empty {column} would hold for all, so repeat the name in "
            "every row."
        )
    return names, of_row


def _weights(path: str, cells: np.ndarray, lines: np.ndarray) -> np.ndarray:
    """Return each row's weight, or NaN where it has none."""
    position, distinct = pd.factorize(cells)
    values = np.array([as_number(cell) for cell in distinct])
    for i, (cell, value) in enumerate(zip(distinct, values, strict=True)):
        if not (is_blank(cell) or 0 < value <= 1):
            is_percentage = "%" in cell or 1 < value <= 100
            remedy = "not a percentage" if is_percentage else "such as 0.333"
            raise InputError(
                f"{path}, line {lines[np.argmax(position == i)]}: weight is {cell!r}. It must be "
                f"a number above 0 and at most 1, {remedy}."
            )
    return values[position]


def _weight_of(path: str, name: str, weights: np.ndarray, lines: np.ndarray, count: int) -> float:
    """Return the one weight in a branch's rows. Some of them may leave it empty."""
    given = np.flatnonzero(~np.isnan(weights))
    if not len(given) and count == 1:
        return 1.0
    if not len(given):
        raise InputError(
            f"{path}, line {lines[0]}: the branch {name!r} has no weight. Give it one under a "
            "header weight, or correct its name."
        )
    first = given[0]
    if len(others := given[np.abs(weights[given] - weights[first]) > 1e-9]):
        raise InputError(
            f"{path}, lines {lines[first]} and {lines[others[0]]}: the branch {name!r} has the "
            f"weights {weights[first]:g} and {weights[others[0]]:g}. A branch has one weight, at "
            "every period and in every region or site. Correct it, or use another name."
        )
    return float(weights[first])


def _check_sum(node: Node, subject: str) -> None:
    """Refuse weights that miss a sum of 1 by more than the rounding of their last decimal."""
    total = math.fsum(node.weights)
    decimals = next((n for n in range(6) if all(round(w, n) == w for w in node.weights)), 6)
    rounding = min(len(node) * 0.5 * 10.0**-decimals + 1e-9, _MOST_ROUNDING)
    pairs = (f"{name} {weight:g}" for name, weight in zip(node.branches, node.weights, strict=True))
    found = f"{subject} add up to {total:.6g}: {listing(pairs)}."
    if abs(total - 1) > rounding:
        raise InputError(f"{found} Make them add up to 1, and look for a missing branch.")
    if abs(total - 1) > _QUIET_ROUNDING:
        notices.warn("weights-rescaled", f"{found} They are scaled to add up to 1.")
