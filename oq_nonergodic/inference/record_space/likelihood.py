"""The marginal likelihood of records with the covariance V, and its derivatives.

With a = V^-1 y, a change dV has the working variate q = dV a, and

    ln p(y) = -(y' a + ln det(2 pi V)) / 2,    d ln p(y) = (a' q - tr(V^-1 dV)) / 2.

The average information q_i' V^-1 q_j / 2 stands in for minus the Hessian.

The cost is cubic in the records. So a large network is cut into blocks of whole, neighbouring
events, and their log likelihoods are added. Each block's is exact, so the estimate stays
consistent; it only does without what pairs of records in different blocks say.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from oq_nonergodic.inference.likelihood import LikelihoodValue
from oq_nonergodic.inference.record_space import loops
from oq_nonergodic.inference.record_space.classes import JointCovariance
from oq_nonergodic.inference.record_space.covariance import (
    Covariance,
    event_factor,
    noise_sd,
    rows_of,
    sharing_stations,
    station_factor,
)
from oq_nonergodic.inference.record_space.design import RecordDesign
from oq_nonergodic.model import magnitudes
from oq_nonergodic.model.classes import prefixed, values_of
from oq_nonergodic.model.terms import CELL, NEAR, PHI, Hyperparameters, Structure, Term

#: A hyperparameter's name, with tr(V^-1 dV) and q for one term's share of dV.
_Change = tuple[str, float, np.ndarray]


def event_blocks(design: RecordDesign, size: int) -> list[np.ndarray]:
    """Cut the rows into equal blocks of about ``size`` at most, across their longest axis."""
    _, first_row, earthquake = np.unique(design.earthquake, return_index=True, return_inverse=True)
    places = design.events.points[design.event[first_row]]

    def cut(rows: np.ndarray, count: int) -> list[np.ndarray]:
        event = earthquake[rows]
        if count == 1 or (event == event[0]).all():
            return [rows]
        points = places[event] - places[event].mean(axis=0)
        axis = np.linalg.eigh(points.T @ points)[1][:, -1]
        order = np.lexsort((event, (points * axis).sum(axis=1)))
        borders = np.flatnonzero(np.diff(event[order])) + 1
        border = borders[np.abs(borders - len(rows) * (count // 2) / count).argmin()]
        first, second = rows[order[:border]], rows[order[border:]]
        return cut(first, count // 2) + cut(second, count - count // 2)

    return cut(np.arange(len(design)), -(-len(design) // size))


class RecordLikelihood:
    """The sum of the log likelihoods of blocks of about ``block_size`` records at most."""

    def __init__(
        self, structure: Structure, design: RecordDesign, residuals: np.ndarray, block_size: int
    ) -> None:
        self.structure = structure
        blocks = event_blocks(design, block_size)
        self.blocks = [(design.take(rows), residuals[rows]) for rows in blocks]

    def evaluate(self, values: Hyperparameters) -> LikelihoodValue:
        """Return ln p(y) and its derivatives at some hyperparameters."""
        parts = [_Block(self.structure, values, *block).evaluate() for block in self.blocks]
        # A block says nothing of the hyperparameters of a tectonic class that it lacks.
        names = list(dict.fromkeys(name for part in parts for name in part.names))
        gradient, information = np.zeros(len(names)), np.zeros((len(names), len(names)))
        for part in parts:
            own = [names.index(name) for name in part.names]
            gradient[own] += part.gradient
            information[np.ix_(own, own)] += part.information
        return LikelihoodValue(sum(part.value for part in parts), names, gradient, information)


class _Block:
    """One block at one set of hyperparameters: V = F F', a, and the lower triangle of V^-1."""

    def __init__(
        self,
        structure: Structure,
        values: Hyperparameters,
        design: RecordDesign,
        residuals: np.ndarray,
    ) -> None:
        self.structure, self.values, self.design = structure, values, design
        self.residuals, self.noise_sd = residuals, noise_sd(design, values)
        self.covariance = JointCovariance(structure.terms, values, design, design)
        lower = self.covariance.matrix(only_lower=True)
        lower[np.diag_indices_from(lower)] += self.noise_sd**2
        # LAPACK sees a C-ordered lower triangle as an upper one, so this is F'.
        self.factor = linalg.cholesky(lower.T, overwrite_a=True, check_finite=False)
        self.weights = linalg.cho_solve((self.factor, False), residuals, check_finite=False)
        self.inverse = lapack.dpotri(self.factor)[0].T

    def evaluate(self) -> LikelihoodValue:
        traces: dict[str, float] = defaultdict(float)
        variates: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(len(self.design)))
        for name, trace, variate in self._changes():
            traces[name] += trace
            variates[name] += variate
        q = np.array(list(variates.values()))
        whitened = linalg.solve_triangular(self.factor, q.T, trans="T", check_finite=False)
        log_determinant = np.log(2 * np.pi * self.factor.diagonal() ** 2).sum()
        return LikelihoodValue(
            value=-float(self.residuals @ self.weights + log_determinant) / 2,
            names=list(traces),
            gradient=(q @ self.weights - np.array(list(traces.values()))) / 2,
            information=whitened.T @ whitened / 2,
        )

    def _changes(self) -> Iterator[_Change]:
        yield from _TermChanges(self.covariance.common, self.inverse, self.weights)
        for prefix, rows, _, covariance in self.covariance.blocks:
            inverse = self.inverse[np.ix_(rows, rows)]
            changes = _TermChanges(covariance, inverse, self.weights[rows])
            yield from self._of_class(prefix, rows, changes)
        for prefix, rows in self.design.rows_by_class.items():
            yield from self._of_class(prefix, rows, self._noise_changes(prefix, rows))

    def _of_class(
        self, prefix: str, rows: np.ndarray, changes: Iterable[_Change]
    ) -> Iterator[_Change]:
        """Name the changes within one tectonic class, and give their variates every record."""
        for name, trace, variate in changes:
            at_every_record = np.zeros(len(self.design))
            at_every_record[rows] = variate
            yield prefixed(prefix, name), trace, at_every_record

    def _noise_changes(self, prefix: str, rows: np.ndarray) -> Iterator[_Change]:
        values, knots = values_of(prefix, self.values), self.design.row_knots[rows]
        at_knots = values[PHI] * magnitudes.taper_at_knots(PHI, values)
        powers = magnitudes.taper_powers(PHI) if self.structure.tapers_phi else {}
        for name, power in {PHI: 1.0, **powers}.items():
            change = 2 * self.noise_sd[rows] * (knots @ (power * at_knots))
            yield name, float(self.inverse.diagonal()[rows] @ change), change * self.weights[rows]


class _TermChanges:
    """The changes of the terms of one ``covariance``, given V^-1 and a at its records."""

    def __init__(self, covariance: Covariance, inverse: np.ndarray, weights: np.ndarray) -> None:
        self.covariance, self.inverse, self.weights = covariance, inverse, weights
        self.design, self.values = covariance.rows, covariance.values

    def __iter__(self) -> Iterator[_Change]:
        for group in sharing_stations(self.covariance.terms):
            if estimated := [term for term in group if not term.is_coefficient]:
                yield from self._product_changes(estimated)
        for term in self.covariance.terms:
            if term.index == CELL:
                yield self._cell_change(term)

    def _product_changes(self, group: list[Term]) -> Iterator[_Change]:
        """Differentiate terms that share x and B. By its ln length, a factor gains d / length."""
        covariance, values, first = self.covariance, self.values, group[0]
        rows, b = rows_of(self.design, first), station_factor(first, values, covariance.stations)
        with_a = loops.trace_weights(self.inverse, b, rows, len(self.design.events))
        for term in group:
            for name, change in self._changes_over_events(term):
                variate = loops.times_vector(change, b, rows, rows, self.weights)
                yield name, float(np.vdot(with_a, change)), variate
        if first.over_stations == NEAR:
            a, swapped = covariance.over_events(group), loops.Rows(rows.station, rows.event, rows.x)
            with_b = loops.trace_weights(self.inverse, a, swapped, len(self.design.stations))
            change = b * covariance.stations.distances / values[first.station_length]
            variate = loops.times_vector(a, change, rows, rows, self.weights)
            yield first.station_length, float(np.vdot(with_b, change)), variate

    def _changes_over_events(self, term: Term) -> Iterator[tuple[str, np.ndarray]]:
        covariance = self.covariance
        in_space = event_factor(term, self.values, covariance.events)
        for name, at_knots in magnitudes.knot_derivatives(term, self.values).items():
            yield name, in_space * covariance.in_magnitude(at_knots)
        if term.over_events == NEAR:
            in_lengths = covariance.events.distances / self.values[term.length]
            yield term.length, covariance.over_events([term]) * in_lengths

    def _cell_change(self, term: Term) -> _Change:
        rays, twice_variance = self.design.rays, 2 * self.values[term.sd] ** 2
        entries = rays.tocoo()
        of_lower = entries.data @ (rays.T @ self.inverse)[entries.col, entries.row]
        of_diagonal = self.inverse.diagonal() @ rays.power(2).sum(axis=1)
        trace = twice_variance * float(2 * of_lower - of_diagonal)
        return term.sd, trace, twice_variance * (rays @ (self.weights @ rays))
