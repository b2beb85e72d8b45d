"""The coefficients of a table in the net or the parts layout, and how each term adds to them.

An adjustment is the sum of the coefficients, each times a covariate that the rupture supplies. A
constant that fades multiplies its covariate x and the weight w(M) of its IMT. All the IMTs of a
table share the covariates, so their weights are written as sums of a few common curves,

    w(M) = sum over curves j of share_j curve_j(M),

and the constant adds share_j times its value to the coefficient of x curve_j(M). That is exact.
Where all the IMTs have the same w, as most often, it is the only curve.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from oq_nonergodic.building.plan import Plan
from oq_nonergodic.fitted.term_space.faded import weights_at_knots
from oq_nonergodic.model import covariates
from oq_nonergodic.model.terms import CELL, CONSTANT, Term


def rupture_covariate(term: Term) -> str:
    """Return what a rupture multiplies a term by, or ONE if the site and the node fix it."""
    if term.index == CELL:
        return covariates.RAY_LENGTH
    is_fixed = set(covariates.needs(term.covariate)) <= {"vs30"}
    return covariates.ONE if is_fixed else term.covariate


def common_curves(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Factor weights with axes (IMT, knot) into shares (IMT, curve) and curves (curve, knot).

    Knots belong to one curve if the IMTs' weights are in the same proportions at them. No knot is
    in two curves, so a coefficient that is interpolated between periods is right at every knot.
    """
    largest = weights.max(axis=0)
    by_shares: dict[tuple[float, ...], np.ndarray] = {}
    for knot in np.flatnonzero(largest):
        proportions = tuple((weights[:, knot] / largest[knot]).round(9))
        by_shares.setdefault(proportions, np.zeros(len(largest)))[knot] = largest[knot]
    shares = np.reshape(list(by_shares), (-1, len(weights))).T
    return shares, np.reshape(list(by_shares.values()), (-1, len(largest)))


@dataclass(frozen=True)
class Coefficients:
    """By sampled IMT and term, the covariates whose coefficients it adds to, with its shares."""

    shares: dict[str, dict[Term, dict[str, float]]]

    @classmethod
    def of(cls, plan: Plan) -> "Coefficients":
        model, names = plan.model, plan.sampled_imts
        weights = np.array([weights_at_knots(model, imt, plan.correlated) for imt in names])
        by_imt, curves = common_curves(weights)

        def of_term(term: Term, shares: np.ndarray) -> dict[str, float]:
            name = rupture_covariate(term)
            if term.index != CONSTANT:
                return {name: 1.0}
            weighted = (covariates.weighted(name, curve) for curve in curves)
            return dict(zip(weighted, shares.tolist(), strict=True))

        by_term = ({term: of_term(term, shares) for term in plan.terms} for shares in by_imt)
        return cls(dict(zip(names, by_term, strict=True)))

    @cached_property
    def covariates(self) -> tuple[str, ...]:
        """What a rupture will multiply each coefficient by. The first is one."""
        by_term = next(iter(self.shares.values()))
        names = (name for shares in by_term.values() for name in shares)
        return tuple(dict.fromkeys([covariates.ONE, *names]))

    def of_term(self, term: Term, imt: str) -> dict[int, float]:
        """Return a term's share in each coefficient that it adds to, by that one's position."""
        return {self.covariates.index(name): x for name, x in self.shares[imt][term].items()}

    def summation(self, imt: str) -> np.ndarray:
        """Return all the shares at an IMT, with axes (term of the plan, coefficient)."""
        by_term = self.shares[imt].values()
        return np.array([[own.get(name, 0.0) for name in self.covariates] for own in by_term])
