"""Reading a flatfile for several presets, so that all are fitted to the same records."""

from collections.abc import Sequence
from dataclasses import replace

import pandas as pd

from oq_nonergodic.errors import InputError, SpecificationError, listing
from oq_nonergodic.fitted.cross_validation.folds import FULL
from oq_nonergodic.fitted.fitting import FitSettings
from oq_nonergodic.io.files import PathLike
from oq_nonergodic.model.presets import PRESETS
from oq_nonergodic.model.terms import SITE_REGION, SOURCE_REGION
from oq_nonergodic.records.flatfile import Flatfile
from oq_nonergodic.records.reading import Reading
from oq_nonergodic.residuals.by_class import GivenBackbone
from oq_nonergodic.workflows.models.fitting import read_fit_inputs
from oq_nonergodic.workflows.models.specification import Specification

#: A fold has only some of the records, so an IMT needs so many times those of one fit.
_SPARE = 2


def _indices(preset: str) -> set[str]:
    return {term.index for term in PRESETS.get(preset, ())}


def _without_polygons(specification: Specification, indices: set[str]) -> Specification:
    return replace(
        specification,
        source_regions=None if SOURCE_REGION in indices else specification.source_regions,
        site_regions=None if SITE_REGION in indices else specification.site_regions,
    )


def specifications(given: Specification, compare: Sequence[str]) -> dict[str, Specification]:
    """Return the specification of the full model and of each compared preset, by model name.

    All share the cells' size and the metric, and the polygons go to those with regional terms.
    The other options belong to the full model alone.
    """
    if unknown := [preset for preset in compare if preset not in PRESETS]:
        raise InputError(
            f"--compare has the unknown preset {unknown[0]!r}. Choose from {listing(PRESETS)}."
        )
    common = Specification(
        cell_size=given.cell_size,
        metric=given.metric,
        source_regions=given.source_regions,
        site_regions=given.site_regions,
    )
    models = {FULL: given} | {preset: replace(common, preset=preset) for preset in compare}
    # Polygons that no preset uses stay, to be refused as in a fit.
    used = {index for one in models.values() for index in _indices(one.preset)}
    return {
        name: _without_polygons(one, used - _indices(one.preset)) for name, one in models.items()
    }


def _note_losses(data: Flatfile, other: Flatfile, usable: pd.DataFrame, preset: str) -> None:
    """Record in the ledger what ``data`` loses because a compared preset cannot use it."""
    for warning in other.ledger.warnings:
        data.ledger.warn(warning.code, warning.text)
    if len(imts := data.values.columns.difference(usable.columns)):
        text = f"Left out, as the {preset} preset cannot fit them: {listing(imts)}."
        data.ledger.warn("imts-left-out", text)
    cause = f"unusable by the compared preset {preset}"
    reasons = other.ledger.dropped().query("imt == ''").groupby("line")["reason"].first()
    is_lost = usable.isna().all(axis=1)
    lines = usable.index[is_lost]
    data.ledger.drop(lines, cause, list(reasons.reindex(lines).fillna(cause)))
    for imt in usable:
        lost_values = data.values[imt].notna() & usable[imt].isna() & ~is_lost
        data.ledger.drop(usable.index[lost_values], cause, imt=imt)


def _in_common(data: Flatfile, other: Flatfile, preset: str) -> Flatfile:
    """Keep the values that a compared preset can use too, and add the quantities that it reads."""
    theirs = other.values.reindex_like(data.values)
    usable = data.values.where(theirs.notna()).dropna(axis=1, how="all")
    _note_losses(data, other, usable, preset)
    data = data.with_values(usable)
    records = data.records.join(other.records.drop(columns=data.records.columns, errors="ignore"))
    origins = data.origins.join(other.origins.drop(columns=data.origins.columns, errors="ignore"))
    return replace(data, records=records, origins=origins)


def read_for_all(
    flatfile: PathLike, backbone: GivenBackbone, models: dict[str, Specification], reading: Reading
) -> tuple[dict[str, FitSettings], Flatfile]:
    """Return the settings of each of the `specifications`, and the records that all can use."""
    full, data = read_fit_inputs(flatfile, backbone, models[FULL], reading, _SPARE)
    settings = {FULL: full}
    for preset in [name for name in models if name != FULL]:
        try:
            settings[preset], other = read_fit_inputs(
                flatfile, backbone, models[preset], reading, _SPARE
            )
        except SpecificationError as error:
            hint = f"Such options apply to --preset alone: make {preset} that one."
            raise InputError(f"--compare {preset}: {error} {hint}") from None
        except InputError as error:
            raise InputError(f"--compare {preset}: {error}") from None
        data = _in_common(data, other, preset)
    return settings, data
