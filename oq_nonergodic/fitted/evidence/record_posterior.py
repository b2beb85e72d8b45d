"""The posterior of a model's kept records, and what it says of other records."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from oq_nonergodic.fitted.model import Model
from oq_nonergodic.inference.record_space.design import RecordDesign, record_design
from oq_nonergodic.inference.record_space.estimation import estimation_blocks
from oq_nonergodic.inference.record_space.posterior import RecordPosterior


def kept_design(model: Model) -> RecordDesign:
    """Return the design of all the model's records."""
    assert model.kept is not None
    return record_design(model.structure, model.network, model.kept.records)[1]


def posterior_at(model: Model, imt: str, design: RecordDesign | None = None) -> RecordPosterior:
    """Return the posterior at one IMT. ``design`` is `kept_design`, if that is at hand."""
    assert model.kept is not None
    design = kept_design(model) if design is None else design
    rows = model.kept.rows_at(imt)
    residuals = model.kept.residuals[imt].to_numpy()[rows]
    values = model.fits[imt].values
    solved = model.kept.solutions.setdefault((imt, model.structure.terms, *values.items()), [])
    return RecordPosterior(model.structure, values, design.take(rows), residuals, solved)


def block_posteriors(
    model: Model, imt: str, design: RecordDesign
) -> Iterator[tuple[np.ndarray, RecordPosterior]]:
    """Yield each block's rows in `kept_design`, and the posterior from those records alone.

    That spares a large network the dense solution. It serves to estimate, never to predict.
    """
    assert model.kept is not None
    whole, rows = posterior_at(model, imt, design), model.kept.rows_at(imt)
    blocks = estimation_blocks(whole.design)
    if len(blocks) == 1:
        yield rows, whole
        return
    for block in blocks:
        own, residuals = whole.design.take(block), whole.residuals[block]
        yield rows[block], RecordPosterior(model.structure, whole.values, own, residuals)


def means(model: Model, records: pd.DataFrame, names: Sequence[str]) -> np.ndarray:
    """Return the repeatable terms' mean at records, with axes (IMT, record)."""
    _, target = record_design(model.structure, model.network, records)
    design, terms = kept_design(model), model.structure.repeatable
    return np.array([posterior_at(model, imt, design).mean(terms, target) for imt in names])


def mean_and_sd(model: Model, records: pd.DataFrame, imt: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the repeatable terms' mean and sd at records."""
    _, target = record_design(model.structure, model.network, records)
    posterior, terms = posterior_at(model, imt), model.structure.repeatable
    variance = posterior.variance(terms, target)
    return posterior.mean(terms, target), np.sqrt(variance)
