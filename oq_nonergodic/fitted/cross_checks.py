"""Checks for damage to a model file that has no seal, which is a checksum of its contents.

Such a file holds some facts twice, in its description and in its arrays. They must agree.
"""

from collections.abc import Collection

import h5py
import numpy as np

from oq_nonergodic.fitted.model import Model
from oq_nonergodic.model import covariates, magnitudes, rays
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
    """Tell whether one hyperparameter is missing, and another belongs to no term."""
    used = {PHI, *(name for term in structure.terms for name in (term.sd, *term.lengths))}
    used |= {name for taper in structure.tapers for name in magnitudes.taper_powers(taper)}
    return bool(used - set(names)) and bool(set(names) - used)


def _has_cells_under_stations(model: Model) -> bool:
    """Check the cell size. Rays end at stations, so most stations must be in a crossed cell."""
    cells, size = model.network.levels(CELL), model.structure.cell_size
    if cells.empty:
        return True
    column, row = np.floor(model.network.places[STATION][["lon", "lat"]].to_numpy().T / size)
    # A station on a cell's edge may be reached through the cell to its west or south.
    near = [rays.cell_key(column - west, row - south, size) for west in (0, 1) for south in (0, 1)]
    return bool(np.isin(near, cells).any(axis=0).mean() > 0.5)


def cross_checks(model: Model, file: h5py.File) -> dict[str, bool]:
    """Return, for each part of a file's description, whether it agrees with the rest."""
    structure, evidence = model.structure, model.evidence
    values = [fit.values for fit in model.fits.values()]
    return {
        "the terms": _has_terms_of_its_preset(structure),
        "the metric": structure.metric in ("km", "degrees"),
        "the cells": _has_cells_under_stations(model),
        "the IMTs": evidence.has_imts_of(file),
        "the hyperparameters": not any(_has_misspelt_name(structure, names) for names in values),
        "the numbers of records": evidence.has_right_counts(),
    }
