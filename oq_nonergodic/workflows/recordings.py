"""From a flatfile and a backbone to records with ln residuals."""

import logging
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from oq_nonergodic.engine import backbone as backbones
from oq_nonergodic.errors import InputError
from oq_nonergodic.io.files import PathLike
from oq_nonergodic.io.sheets import write_csv
from oq_nonergodic.records import screening
from oq_nonergodic.records.flatfile import Flatfile, FlatfileReader

_SHOWN = 10
log = logging.getLogger(__name__)


def residuals(reader: FlatfileReader, backbone: str, needs: Collection[str]) -> Flatfile:
    """Read a flatfile, and turn its amplitudes into residuals. Only amplitudes need the engine."""
    gsim = backbones.instantiate(backbone) if reader.amplitudes() else None
    data = reader.read({*needs, *(backbones.requirements(gsim) if gsim else ())})
    values = data.values.copy()
    if data.amplitudes:
        medians = backbones.ln_medians(gsim, data.records, data.amplitudes)
        if not np.isfinite(medians).all():
            line = data.records.index[~np.isfinite(medians).all(axis=0)][0]
            raise InputError(
                f"{reader.path}, line {line}: the backbone has no value. Check the row."
            )
        values[list(data.amplitudes)] -= medians.T
    if not reader.reading.allow_offset:
        screening.check_offset(values, reader.path)
    return replace(data, values=values, amplitudes=())


def dropped_path(output: PathLike) -> Path:
    """Return the file, beside an output, that lists the dropped rows."""
    return Path(output).with_suffix(".dropped.csv")


def report_dropped(dropped: pd.DataFrame, path: PathLike | None) -> None:
    """Log the first dropped rows, and list them all in a file."""
    rows = dropped[dropped["imt"] == ""]
    for line, _, reason in rows.head(_SHOWN).itertuples(index=False):
        log.warning("Line %d is dropped: %s.", line, reason)
    if len(dropped):
        where = f"; {path} lists them" if path else ""
        values = len(dropped) - len(rows)
        log.warning("Rows dropped: %d. Single values dropped: %d%s.", len(rows), values, where)
    if path and len(dropped):
        write_csv(path, dropped)
    elif path:
        Path(path).unlink(missing_ok=True)
