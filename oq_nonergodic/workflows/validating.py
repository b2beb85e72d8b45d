"""`validate`."""

from pathlib import Path

import numpy as np
import pandas as pd

from oq_nonergodic.errors import InputError
from oq_nonergodic.io.files import PathLike, check_output, write_bytes
from oq_nonergodic.io.sheets import write_csv
from oq_nonergodic.model.flatfile import Reading
from oq_nonergodic.model.validation import cross_validate, scores
from oq_nonergodic.report import checks, style
from oq_nonergodic.workflows import recordings
from oq_nonergodic.workflows.fitting import Specification, prepare

_COLUMNS = [
    "imt",
    "model",
    "repeat",
    "fold",
    "event_id",
    "station_id",
    "mag",
    "rrup",
    "vs30",
    "error",
    "sd",
]


def validate(
    flatfile: PathLike,
    backbone: str,
    folder: PathLike | None = None,
    specification: Specification | None = None,
    reading: Reading | None = None,
    *,
    by: str = "event",
    folds: int = 5,
    splits: int = 1,
    seed: int = 42,
) -> pd.DataFrame:
    """Cross-validate the ergodic, station-term and full models, and return their scores.

    Whole events, or stations, are held out. ``splits`` repeats that with other random folds.
    ``folder`` gets the scores, every held-out error, and residual plots.
    """
    if by not in ("event", "station") or splits < 1 or seed < 0:
        raise InputError(
            "Validate by event or by station, with at least one split and a seed of 0 or more."
        )
    wanted = specification or Specification()
    for name in ("scores.csv", "errors.csv", "dropped.csv") if folder else ():
        check_output(Path(folder or "", name), [flatfile, *wanted.inputs])
    method, data = prepare(flatfile, backbone, wanted, reading or Reading())
    recordings.report_dropped(data.dropped, folder and Path(folder, "dropped.csv"))
    errors = cross_validate(
        method, data.records, data.values, np.random.default_rng(seed), by, folds, splits
    )
    found = scores(errors)
    if folder:
        write_csv(Path(folder, "scores.csv"), found)
        write_csv(Path(folder, "errors.csv"), errors[_COLUMNS].rename_axis("line").reset_index())
        for imt, rows in errors[errors["repeat"] == 1].groupby("imt"):
            write_bytes(
                Path(folder, f"residuals_{style.slug(imt)}.png"), style.png(checks.residuals(rows))
            )
    return found
