"""Joint prior draws of a model of paths: at a table's patches, and of the records themselves."""

from dataclasses import dataclass

import numpy as np

from oq_nonergodic import progress
from oq_nonergodic.building.patches.layout import Patches, TermSums
from oq_nonergodic.building.plan import Plan
from oq_nonergodic.inference.record_space.covariance import noise_sd
from oq_nonergodic.inference.record_space.design import RecordDesign
from oq_nonergodic.inference.record_space.simulation import (
    TermSimulator,
    correlated_normals,
)
from oq_nonergodic.matrices import square_root
from oq_nonergodic.model import correlation
from oq_nonergodic.model.terms import CELL, EVENT, STATION, Term


@dataclass(frozen=True)
class PriorDraws:
    """The ``terms`` at the patches, the ``cells``, and the ln ``residuals`` that they simulate.

    ``cells`` has axes (IMT, cell, realization), and ``residuals`` (IMT, record, realization).
    """

    terms: TermSums
    cells: np.ndarray
    residuals: np.ndarray


def _noise(plan: Plan, kind: str, count: int, generator: np.random.Generator) -> np.ndarray:
    root = square_root(plan.between_imts(kind))
    return correlated_normals(root, (count, plan.realizations), generator)


def _add_term(
    draws: PriorDraws, term: Term, design: RecordDesign, generator: np.random.Generator
) -> None:
    """Draw a term at the records, and at the patches if it goes into the branches."""
    patches = draws.terms.patches
    plan, pairs = patches.domain.plan, patches.pairs(term)
    in_branches = term in plan.terms
    wanted = slice(None if in_branches else 0)
    event = np.r_[design.events.levels[EVENT][design.event], pairs.event[wanted]]
    station = np.r_[design.stations.levels[STATION][design.station], pairs.station[wanted]]
    simulator = TermSimulator(
        term,
        [plan.model.fits[imt].values for imt in plan.sampled_imts],
        plan.between_imts(correlation.kind_of(term)),
        pairs._replace(event=event, station=station),
    )
    of_records, of_patches = np.split(simulator.row, [len(design)])
    at_knots = (design.covariates[term.covariate][:, None] * design.row_knots).astype(np.float32)
    for realization in range(plan.realizations):
        field = simulator.draw(generator)
        draws.residuals[:, :, realization] += np.einsum("rik,rk->ir", field[of_records], at_knots)
        for imt in range(len(plan.sampled_imts) * in_branches):
            column = slice(realization, realization + 1)
            draws.terms.add(term, imt, field[of_patches, imt, :, None], column)


def draw_prior(
    patches: Patches, design: RecordDesign, generator: np.random.Generator
) -> PriorDraws:
    """Draw every term and the remainder. ``design`` is that of all the model's records."""
    plan, network = patches.domain.plan, patches.domain.network
    values = [plan.model.fits[imt].values for imt in plan.sampled_imts]
    remainder_sd = np.array([noise_sd(design, own) for own in values])[..., None]
    draws = PriorDraws(
        terms=TermSums(patches, len(values), plan.realizations),
        cells=_noise(plan, "cells", network.size(CELL), generator),
        residuals=remainder_sd * _noise(plan, correlation.WITHIN, len(design), generator),
    )
    for term in progress.steps(plan.model.structure.terms, "Drawing the terms"):
        if term.index != CELL:
            _add_term(draws, term, design, generator)
            continue
        for cells, residuals, own in zip(draws.cells, draws.residuals, values, strict=True):
            cells *= own[term.sd]
            residuals += design.rays @ cells[: design.rays.shape[1]]
    return draws
