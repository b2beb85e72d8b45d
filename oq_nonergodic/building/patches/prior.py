"""Joint prior draws of a model of paths: at a table's patches, and of the records themselves."""

from dataclasses import dataclass

import numpy as np

from oq_nonergodic import progress
from oq_nonergodic.building.patches import site_response
from oq_nonergodic.building.patches.layout import Patches, TermSums
from oq_nonergodic.building.plan import Plan
from oq_nonergodic.fitted.evidence.records import RecordEvidence
from oq_nonergodic.inference.record_space.covariance import noise_sd
from oq_nonergodic.inference.record_space.design import Pairs, Places, RecordDesign
from oq_nonergodic.inference.record_space.simulation import (
    TermSimulator,
    correlated_normals,
)
from oq_nonergodic.matrices import square_root
from oq_nonergodic.model import correlation
from oq_nonergodic.model.classes import prefixes, values_of
from oq_nonergodic.model.fading import weights_of
from oq_nonergodic.model.terms import CELL, STATION, Hyperparameters, Term


@dataclass(frozen=True)
class PriorDraws:
    """The ``terms`` at the patches, the ``cells``, and the ln ``residuals`` that they simulate.

    ``cells`` has axes (IMT, cell, realization), and ``residuals`` (IMT, record, realization).
    ``site_effects``, with axes (IMT, site, realization), is the sum of the terms that the user's
    own site response measures.
    """

    terms: TermSums
    cells: np.ndarray
    residuals: np.ndarray
    site_effects: np.ndarray


def _noise(plan: Plan, kind: str, count: int, generator: np.random.Generator) -> np.ndarray:
    root = square_root(plan.between_imts(kind))
    return correlated_normals(root, (count, plan.realizations), generator)


def _with_records(design: RecordDesign, pairs: Pairs | None, stations: Places) -> Pairs:
    """Return the records' pairs of event and station, followed by any others."""
    station = design.stations.levels[STATION][design.station]
    if pairs is None:
        return Pairs(design.events, stations, design.event, station)
    event = np.r_[design.event, len(design.events) + pairs.event]
    events = design.events.followed_by(pairs.events)
    return Pairs(events, stations, event, np.r_[station, pairs.station])


def _add_term(
    draws: PriorDraws,
    term: Term,
    prefix: str,
    evidence: RecordEvidence,
    generator: np.random.Generator,
) -> None:
    """Draw a term of one tectonic class at its records, and at the patches if the table needs it.

    Another class's term takes the very random numbers that it takes in a table of that class.
    """
    patches, rows = draws.terms.patches, np.flatnonzero(evidence.design.takes(term, prefix))
    plan, pairs, design = patches.domain.plan, patches.pairs(term), evidence.design.take(rows)
    in_branches, is_measured = term in plan.terms, term in site_response.measured_terms(plan)
    simulator = TermSimulator(
        term,
        _values(plan, prefix),
        plan.between_imts(correlation.kind_of(term)),
        _with_records(design, pairs if in_branches or is_measured else None, pairs.stations),
    )
    if prefix:
        in_branches = is_measured = False
        simulator.keep_first(len(design))
    of_records, of_patches = np.split(simulator.row, [len(design)])
    at_knots = design.covariates[term.covariate] * design.row_knots.T
    in_records = (simulator.knot_roots @ at_knots).astype(np.float32)
    fading = np.array([weights_of(term, evidence.fading(imt)) for imt in plan.sampled_imts])
    to_knots = (simulator.knot_roots * fading[:, None]).swapaxes(1, 2).astype(np.float32)
    held = to_knots[:, : draws.terms.knots_of(term)]
    for realization in range(plan.realizations):
        modes, column = simulator.draw_modes(generator), slice(realization, realization + 1)
        draws.residuals[:, rows, realization] += (modes[..., of_records] * in_records).sum(axis=1)
        at_patches = modes[..., of_patches]
        for imt in range(len(plan.sampled_imts) * in_branches):
            draws.terms.add(term, imt, (held[imt] @ at_patches[imt]).T[..., None], column)
        if is_measured:
            values = site_response.AT_KNOTS @ (to_knots @ at_patches)
            draws.site_effects[:, :, realization] += values * patches.site_covariate(term)


def _values(plan: Plan, prefix: str = "") -> list[Hyperparameters]:
    """Return one tectonic class's hyperparameters at each sampled IMT."""
    return [values_of(prefix, plan.model.fits[imt].values) for imt in plan.sampled_imts]


def _add_cells(
    draws: PriorDraws, term: Term, prefix: str, noise: np.ndarray, design: RecordDesign
) -> None:
    """Scale one tectonic class's ``noise`` to its cells, in place, and add them to its records."""
    rows = np.flatnonzero(design.takes(term, prefix))
    values = _values(draws.terms.patches.domain.plan, prefix)
    for cells, residuals, own in zip(noise, draws.residuals, values, strict=True):
        cells *= own[term.sd]
        residuals[rows] += design.rays[rows] @ cells[: design.rays.shape[1]]


def draw_prior(
    patches: Patches, evidence: RecordEvidence, generator: np.random.Generator
) -> PriorDraws:
    """Draw every term and the remainder, for all of a model's records.

    The tectonic classes are drawn in the model's order, whichever of them the table is for. So the
    tables of one job simulate the same records, and hold the same draws of the shared site terms.
    """
    plan, network, design = patches.domain.plan, patches.domain.network, evidence.design
    values, classes = _values(plan), list(prefixes(plan.model.structure).values())
    remainder_sd = np.array([noise_sd(design, own) for own in values])[..., None]
    cells = {prefix: _noise(plan, "cells", network.size(CELL), generator) for prefix in classes}
    draws = PriorDraws(
        terms=TermSums(patches, len(values), plan.realizations),
        cells=cells[""],
        residuals=remainder_sd * _noise(plan, correlation.WITHIN, len(design), generator),
        site_effects=np.zeros((len(values), len(plan.sites), plan.realizations)),
    )
    for term in progress.steps(plan.model.structure.terms, "Drawing the terms"):
        for prefix in [""] if term.is_shared else classes:
            if term.index == CELL:
                _add_cells(draws, term, prefix, cells[prefix], design)
            else:
                _add_term(draws, term, prefix, evidence, generator)
    return draws
