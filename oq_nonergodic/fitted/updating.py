"""Adding records to a model, and what that changed in each term."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from oq_nonergodic import progress
from oq_nonergodic.errors import InputError, listing
from oq_nonergodic.fitted.classes import split_by_class
from oq_nonergodic.fitted.model import Model, with_evidence
from oq_nonergodic.model import covariates
from oq_nonergodic.model.classes import CLASS
from oq_nonergodic.model.terms import CELL, EVENT, Term


def _check_new_events(model: Model, records: pd.DataFrame, residuals: pd.DataFrame) -> None:
    names = model.network.levels(EVENT)
    for imt in residuals:
        offered = records["event_id"][residuals[imt].notna().to_numpy()]
        if twice := sorted(set(names[model.events_at(imt)]) & set(offered)):
            raise InputError(
                f"The model has already counted {len(twice)} of these events at {imt}: "
                f"{listing(twice)}. Remove their rows, or rename them if they are other "
                "earthquakes."
            )


def update_model(model: Model, records: pd.DataFrame, residuals: pd.DataFrame) -> Model:
    """Add the records of new events to a model. The hyperparameters stay as they are."""
    _check_new_events(model, records, residuals)
    return with_evidence(model, model.evidence.updated(records, residuals))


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


def changes(old: Model, new: Model, records: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """Compare two models' terms where some records touch them, as `update` returns it."""
    if new.backbones:
        pairs = zip(split_by_class(old, records), split_by_class(new, records), strict=True)
        by_class = [
            changes(before, after, records.iloc[rows], names).assign(
                **{CLASS: after.structure.tectonic_class}
            )
            for (before, rows), (after, _) in pairs
        ]
        return pd.concat(by_class, ignore_index=True)
    rows, old_evidence, new_evidence = [], old.evidence.on(new.network), new.evidence
    for imt in progress.steps(names, "Comparing"):
        before, after = old_evidence.terms_at(records, imt), new_evidence.terms_at(records, imt)
        rows += [{"imt": imt} | _change(term, before[term], after[term]) for term in after]
    return pd.DataFrame(rows)
