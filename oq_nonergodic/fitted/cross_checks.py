"""What a model says twice. In a file without a seal, a disagreement shows damage."""

from collections.abc import Collection

import numpy as np

from oq_nonergodic.fitted.model import Fit, Model
from oq_nonergodic.model import covariates, magnitudes, rays
from oq_nonergodic.model.network import block_columns
from oq_nonergodic.model.presets import PRESETS
from oq_nonergodic.model.terms import CELL, PHI, STATION, TAU, Structure, Term


def _identity(term: Term) -> tuple[str, ...]:
    return term.name, term.index, term.across_stations


def _has_terms_of_its_preset(structure: Structure) -> bool:
    known = PRESETS.get(structure.preset, ())
    return (
        set(map(_identity, structure.terms)) <= set(map(_identity, known))
        and set(structure.tapers) <= {TAU, PHI, *(term.taper for term in known)}
        and all(covariates.is_known(term.covariate) for term in structure.terms)
    )


def _has_misspelt_name(structure: Structure, names: Collection[str]) -> bool:
    """Tell whether a hyperparameter is missing while one of no term is there."""
    used = {PHI, *(name for term in structure.terms for name in (term.sd, *term.lengths))}
    used |= {name for taper in structure.tapers for name in magnitudes.taper_powers(taper)}
    return bool(used - set(names)) and bool(set(names) - used)


def _has_right_count(model: Model, fit: Fit) -> bool:
    """Compare the count of records with Z'Z, whose diagonal counts those of each station."""
    stations = block_columns(model.structure, model.network).get((STATION, covariates.ONE))
    if not (fit.data and stations) or model.kept or model.structure.tapers_phi:
        return True
    return round(fit.data.gram.diagonal()[stations].sum()) == fit.data.count


def _has_cells_under_stations(model: Model) -> bool:
    """Rays end at stations, so with the right cell size those stand in the model's cells."""
    cells, size = model.network.levels(CELL), model.structure.cell_size
    if cells.empty:
        return True
    column, row = np.floor(model.network.places[STATION][["lon", "lat"]].to_numpy().T / size)
    # A station on a cell's edge may be reached through the cell to its west or south.
    near = [rays.cell_key(column - west, row - south, size) for west in (0, 1) for south in (0, 1)]
    return bool(np.isin(near, cells).any(axis=0).mean() > 0.5)


def cross_checks(model: Model, with_statistics: Collection[str]) -> dict[str, bool]:
    """Return, for each part of a file's description, whether it agrees with the rest.

    ``with_statistics`` names the IMTs that have statistics among the file's arrays.
    """
    structure, fits = model.structure, model.fits.values()
    with_arrays = {*with_statistics, *(model.kept.residuals if model.kept else ())}
    added = set(model.added.residuals if model.added else ())
    values = [fit.values for fit in fits]
    return {
        "the terms": _has_terms_of_its_preset(structure),
        "the metric": structure.metric in ("km", "degrees"),
        "the cells": _has_cells_under_stations(model),
        "the IMTs": with_arrays == {imt for imt, fit in model.fits.items() if fit.data}
        and added <= set(model.fits),
        "the hyperparameters": not any(_has_misspelt_name(structure, names) for names in values),
        "the numbers of records": all(_has_right_count(model, fit) for fit in fits),
    }
