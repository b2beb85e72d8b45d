"""What an update changed, term by term."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from oq_nonergodic import progress
from oq_nonergodic.fitted.borrowing import group_of
from oq_nonergodic.fitted.evidence.record_posterior import posterior_at
from oq_nonergodic.fitted.evidence.term_levels import term_frame
from oq_nonergodic.fitted.model import Model
from oq_nonergodic.fitted.moments import level_moments
from oq_nonergodic.inference.record_space.design import record_design
from oq_nonergodic.model import covariates
from oq_nonergodic.model.network import incidence
from oq_nonergodic.model.terms import CELL, Term


def _change(term: Term, before: pd.DataFrame, after: pd.DataFrame) -> dict[str, object]:
    unit = covariates.RAY_UNIT if term.index == CELL else 1.0
    shift = unit * (after["mean"].to_numpy() - before["mean"].to_numpy())
    worst = np.abs(shift).argmax()
    return {
        "term": term.name,
        "levels": len(after),
        "rms_shift": np.sqrt(np.mean(shift**2)),
        "largest_shift": shift[worst],
        "where": "" if term.index == CELL or term.is_coefficient else after.index[worst],
        "sd_before": unit * before["sd"].mean(),
        "sd_after": unit * after["sd"].mean(),
    }


def _where_touched(model: Model, records: pd.DataFrame, imt: str) -> dict[Term, pd.DataFrame]:
    """Return each repeatable term's ``mean`` and ``sd``, at the levels that some records touch."""
    structure = model.structure
    if model.kept:
        _, touched = record_design(structure, model.network, records)
        posterior = posterior_at(model, imt)
        return {term: term_frame(model, posterior, term, touched) for term in structure.repeatable}
    network, matrices = incidence(structure, model.network, records)
    levels = {term: np.unique(matrices[term.index].indices) for term in structure.repeatable}
    by_term = level_moments(model, group_of(model, imt), imt, network, levels)
    return {
        term: pd.DataFrame(
            {"mean": moments.total_mean, "sd": moments.total_sd},
            network.levels(term.index)[levels[term]],
        )
        for term, moments in by_term.items()
    }


def changes(old: Model, new: Model, records: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """Compare two models at the levels that some records touch, as `update` returns it."""
    rows, old = [], old.on(new.network)
    for imt in progress.steps(names, "Comparing"):
        before, after = _where_touched(old, records, imt), _where_touched(new, records, imt)
        rows += [{"imt": imt} | _change(term, before[term], after[term]) for term in after]
    return pd.DataFrame(rows)
