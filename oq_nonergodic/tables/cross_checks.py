"""What a table says twice. In a file without a seal, a disagreement shows damage."""

from typing import Any

from oq_nonergodic.model import covariates
from oq_nonergodic.model.presets import PRESETS
from oq_nonergodic.model.terms import EVENT, SOURCE_REGION
from oq_nonergodic.tables.layouts.parts import CellBox, TermSamples
from oq_nonergodic.tables.table import Table


def _without_distance(covariate: str) -> str:
    return covariate.partition("@")[0]


#: The covariates of the terms that vary with the source's position.
_OF_SOURCES = {
    _without_distance(term.covariate)
    for terms in PRESETS.values()
    for term in terms
    if term.index in (EVENT, SOURCE_REGION)
}


def _of_parts(table: Table, parts: TermSamples) -> dict[str, bool]:
    at_source = [parts.covariates[channel] for channel in parts.source_coefficients]
    box, anchor = parts.box, table.anchor
    return {
        "the parts' covariates": all(map(covariates.is_known, parts.covariates))
        and (parts.converter is not None or parts.covariates == table.covariates),
        "the source channels": len(set(at_source)) == parts.source.shape[1]
        and set(map(_without_distance, at_source)) <= _OF_SOURCES,
        "the cells": box is None or box == CellBox.under(table.grid, box.size),
        "the anchor's cells": not (box and anchor) or anchor.cell_size == box.size,
    }


def cross_checks(table: Table, description: dict[str, Any]) -> dict[str, bool]:
    """Return, for each part of a file's description, whether it agrees with the rest."""
    checks = {
        "the IMTs": set(table.imts) <= set(description["units"]),
        "the covariates": all(map(covariates.is_known, table.covariates)),
        # Only an imported grid may have two steps.
        "the grid": "model" not in table.about or table.grid.lon_step == table.grid.lat_step,
    }
    if isinstance(table.values, TermSamples):
        checks |= _of_parts(table, table.values)
    return checks
