"""From a flatfile and a backbone to records with ln residuals, and a report of what was used."""

import logging
from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from oq_nonergodic import imts, notices
from oq_nonergodic.engine.gsim import backbone as backbones
from oq_nonergodic.engine.gsim import definitions
from oq_nonergodic.engine.gsim.nesting import paths_in
from oq_nonergodic.errors import InputError
from oq_nonergodic.fitted.duplicates import duplicate_warnings
from oq_nonergodic.fitted.model import Model
from oq_nonergodic.io.files import PathLike, read_bytes
from oq_nonergodic.io.folders import without_drafts
from oq_nonergodic.io.provenance import describe_origins, provenance_of
from oq_nonergodic.io.sheets import write_csv
from oq_nonergodic.model.sequences import TIME
from oq_nonergodic.records import dates, outliers
from oq_nonergodic.records.flatfile import Flatfile, FlatfileReader
from oq_nonergodic.records.headers.quantities import (
    CRUSTAL,
    INTERFACE,
    OF_GSIMS,
    SLAB,
    public_name,
)
from oq_nonergodic.records.target import Target

#: By the engine's name for a backbone's tectonic region.
_TECTONIC_CLASSES = {
    **dict.fromkeys(("ACTIVE_SHALLOW_CRUST", "STABLE_CONTINENTAL"), CRUSTAL),
    **dict.fromkeys(("VOLCANIC", "GEOTHERMAL", "INDUCED"), CRUSTAL),
    "SUBDUCTION_INTERFACE": INTERFACE,
    "SUBDUCTION_INTRASLAB": SLAB,
}
log = logging.getLogger(__name__)


def target_of(gsim: Any) -> Target:
    """Return the component and the tectonic class that a GSIM predicts."""
    tectonic_class = _TECTONIC_CLASSES.get(definitions.tectonic_region(gsim) or "")
    return Target(definitions.component(gsim), tectonic_class, definitions.over_geometric_mean)


def stated_in(provenance: Mapping[str, Any], key: str) -> set[str]:
    """Return the "components" or the "tectonic_classes" that a model's flatfiles stated."""
    return {value for one in provenance.get("flatfiles", []) for value in one.get(key, ())}


def class_of(backbone: str) -> str | None:
    """Return the tectonic class that a backbone is for, if the engine has it and says so."""
    try:
        return target_of(backbones.instantiate(backbone)).tectonic_class
    except InputError:  # residuals may name their backbone in any words
        return None


def like_records_of(model: Model | None, target: Target) -> Target:
    """Return what to read a flatfile as, so that its records are like those of a model.

    Where all the model's records have one horizontal component, or one tectonic class, that
    replaces the target's.
    """
    fitted: dict[str, Any] = {}
    for name, key in {"component": "components", "tectonic_class": "tectonic_classes"}.items():
        stated = stated_in(model.provenance, key) if model else set()
        if len(stated) == 1:
            fitted[name] = stated.pop()
    return replace(target, **fitted, fitted=tuple(fitted))


def _against_backbone(
    reader: FlatfileReader,
    backbone: str,
    needs: Collection[str],
    joining: Model | None,
    also_named: Collection[str],
    stated: Mapping[str, Any],
) -> Flatfile:
    check_backbone_files(backbone, joining.provenance if joining else {})
    gsim = backbones.instantiate(backbone)
    reader.leave_out(definitions.unpredicted(gsim, reader.amplitudes()), "the backbone lacks them")
    target = replace(like_records_of(joining, target_of(gsim)), **stated)
    data = reader.read(
        {*needs, *backbones.requirements(gsim)}, target=target, also_named=also_named
    )
    medians = backbones.ln_medians(gsim, data.records, data.amplitudes)
    if not np.isfinite(medians).all():
        line = data.records.index[~np.isfinite(medians).all(axis=0)][0]
        raise InputError(f"{reader.path}, line {line}: the backbone has no value. Check the row.")
    values = data.values.copy()
    values[list(data.amplitudes)] -= medians.T
    return replace(data, values=values, amplitudes=())


def residuals(
    reader: FlatfileReader,
    backbone: str,
    needs: Collection[str],
    joining: Model | None = None,
    *,
    every_quantity: bool = False,
    names_held_events: bool = True,
    tectonic_class: str | None = None,
) -> Flatfile:
    """Read a flatfile, and turn its amplitudes into residuals. Only amplitudes need the engine.

    ``joining`` is a model that the records are to join. With ``every_quantity``, the same
    records also have the other numbers that a GSIM may read, NaN where unknown or implausible.
    With ``names_held_events``, a warning names those that the model may have under other names.
    A ``tectonic_class`` takes the place of the backbone's own.
    """
    stated: dict[str, Any] = {"tectonic_class": tectonic_class} if tectonic_class else {}
    also_named = OF_GSIMS if every_quantity else ()
    if reader.amplitudes():
        data = _against_backbone(reader, backbone, needs, joining, also_named, stated)
    else:
        target = replace(like_records_of(joining, Target()), **stated)
        data = reader.read(needs, target=target, also_named=also_named)
    if not reader.reading.keep_outliers:
        data = data.with_values(outliers.without_wild_values(data.values, data.ledger))
    if not reader.reading.allow_offset:
        outliers.check_offset(data.values, reader.path)
    holder = joining if names_held_events else None
    for warning in duplicate_warnings(data.records, data.values, holder):
        data.ledger.warn(warning.code, warning.text)
    return reader.with_every_quantity(data) if every_quantity else data


def _files_named(backbone: str) -> list[str]:
    try:
        return list(paths_in(backbones.parsed(backbone)[1]))
    except InputError:  # residuals may name their backbone in any words
        return []


def backbone_checksums(backbone: str) -> dict[str, str]:
    """Return the SHA-256 of each file that a backbone names, apart from those inside the engine."""
    paths = [path for path in _files_named(backbone) if Path(path).is_file()]
    return {path: provenance_of(path, read_bytes(path))["sha256"] for path in paths}


def check_backbone_files(backbone: str, provenance: Mapping[str, Any]) -> None:
    """Refuse a model's backbone if its files are no longer those of the fit."""
    now, named = backbone_checksums(backbone), _files_named(backbone)
    for path, checksum in provenance.get("backbone_files", {}).items():
        if path in named and now.get(path) != checksum:  # not another tectonic class's file
            fault = "has changed since the fit" if path in now else "is not there"
            raise InputError(
                f"The model's backbone reads {path}, which {fault}. Work in the folder of the fit, "
                "with the file that it had."
            )


def leave_out_unknown(reader: FlatfileReader, model: Model) -> None:
    """Leave out the IMTs that a model lacks, if the flatfile is in a publisher's layout.

    Such a file has every IMT that its publisher computed. In a user's own file each column is there
    on purpose, so one that the model lacks is refused later.
    """
    if reader.columns.is_published:
        unknown = [imt for imt in reader.measures() if imts.find(imt, list(model.fits)) is None]
        reader.leave_out(unknown, "the model lacks them")


def report_origins(data: Flatfile) -> None:
    """Log what was taken from which column."""
    log.info("Taken from %s:\n%s", data.ledger.path, describe_origins(data.provenance))


def report_dropped(data: Flatfile, path: PathLike | None) -> None:
    """Log what was dropped, by cause, and list it all in a file."""
    dropped = data.ledger.dropped().drop(columns="cause")
    for sentence in data.ledger.summary():
        notices.warn("records-dropped", f"Dropped {sentence}")
    if path and len(dropped):
        write_csv(path, dropped)
        log.info("%s lists what was dropped.", without_drafts(str(path)))


def write_records(data: Flatfile, path: PathLike) -> None:
    """Write the records as they were fitted, with their residuals.

    A quantity that came from different columns in different rows gets a column that says which.
    """
    origins = data.origins.loc[:, data.origins.nunique() > 1]
    records = data.records
    if TIME in records:
        records = records.assign(**{TIME: dates.as_text(records[TIME])})
    parts = [
        data.records.index.to_series(name="line"),
        records.rename(columns=public_name),
        data.values.add_prefix("residual_"),
        origins.add_suffix(" from"),
    ]
    write_csv(path, pd.concat(parts, axis=1))
