"""A model of several tectonic classes, as it predicts for each of them."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from oq_nonergodic.fitted.model import Fit, Model
from oq_nonergodic.inference.estimation import Estimate
from oq_nonergodic.model.classes import BY_CLASS, CLASS, renamed
from oq_nonergodic.model.terms import EVENT, Structure


def _estimate(estimate: Estimate, old: Structure, new: Structure) -> Estimate:
    return replace(
        estimate,
        values=renamed(estimate.values, old, new),
        log_sd=renamed(estimate.log_sd, old, new),
        unconstrained=tuple(renamed(dict.fromkeys(estimate.unconstrained), old, new)),
        sigma_log_sd=estimate.sigma_log_sds.get(new.tectonic_class, 0.0),
    )


def _provenance(provenance: dict[str, Any], name: str) -> dict[str, Any]:
    by_file = (one[BY_CLASS] for one in provenance.get("flatfiles", []))
    return provenance | {"flatfiles": [own[name] | {CLASS: name} for own in by_file if name in own]}


def of_class(model: Model, name: str) -> Model:
    """Return a whole model as it predicts for one of its classes. It is not for storing.

    It keeps every record, so its posterior is the same joint one. Its backbone, its terms, its
    sigma, its counts of records and its provenance are that class's.
    """
    assert model.kept is not None
    structure = replace(model.structure, tectonic_class=name)
    own = model.kept.own(structure)
    fits = {
        imt: Fit(
            _estimate(fit.estimate, model.structure, structure), own.counts(model.network, imt)
        )
        for imt, fit in model.fits.items()
    }
    backbone, provenance = model.backbones[name], _provenance(model.provenance, name)
    return replace(
        model,
        structure=structure,
        backbone=backbone,
        fits=fits,
        provenance=provenance,
        backbones={},
    )


def each_class(model: Model) -> dict[str, Model]:
    """Return `of_class` by class. A model with one backbone is itself, under an empty name."""
    return {name: of_class(model, name) for name in model.backbones} or {"": model}


def split_by_class(model: Model, records: pd.DataFrame) -> Iterator[tuple[Model, np.ndarray]]:
    """Yield the model of each class among some records, and the positions of that class's rows."""
    if not (model.backbones and CLASS in records):
        yield model, np.arange(len(records))
        return
    rows = records.groupby(CLASS).indices
    for name in sorted(rows, key=list(model.backbones).index):
        yield of_class(model, name), rows[name]


def own_events(model: Model) -> pd.DataFrame:
    """Return the network's events, without those of the classes that a model does not predict."""
    events = model.network.places[EVENT]
    if not (model.kept and model.structure.classes):
        return events
    return events[events.index.isin(model.kept.own(model.structure).records["event_id"])]


def labelled(text: str, name: str) -> str:
    """Return a heading such as "PGA, slab", or just "PGA" in a model with one backbone."""
    return f"{text}, {name}" if name else text
