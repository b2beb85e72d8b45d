"""What `validate` prints."""

import pandas as pd

from oq_nonergodic.cli.fit_summary import MOST_IN_FULL
from oq_nonergodic.fitted.cross_validation.folds import ERGODIC, FULL, STATION_TERMS
from oq_nonergodic.fitted.cross_validation.scoring import (
    ALL,
    BY_TECTONIC_CLASS,
    COVERAGES,
    Validation,
    cautions,
    with_intervals,
)

_KEYS = ["imt", "subset", "records", "events", "sequences"]


def _text(table: pd.DataFrame, decimals: int) -> str:
    table = table.rename(columns={"subset": "class"})
    return str(table.to_string(index=False, float_format=f"%.{decimals}f"))


def _overall(scores: pd.DataFrame) -> str:
    shown = scores[["imt", "model", "rmse", "rmse_log10", "bias", "log_score", *COVERAGES]]
    return _text(shown.assign(rmse=with_intervals(scores, "rmse", ".4f")), 4)


def _side_by_side(rows: pd.DataFrame, values: list[str] | pd.Series) -> pd.DataFrame:
    """Return a row for each IMT and class, and a column for each model, in their own order."""
    table = rows.assign(value=values).pivot(index=_KEYS, columns="model", values="value")
    order = pd.MultiIndex.from_frame(rows[_KEYS].drop_duplicates())
    return table.reindex(index=order, columns=list(rows["model"].unique()))


def _changes(differences: pd.DataFrame, reference: str) -> pd.DataFrame:
    rows = differences[differences["reference"] == reference]
    return _side_by_side(rows, with_intervals(rows, "rmse_percent", "+.1f"))


def _classes_shown(validation: Validation) -> pd.DataFrame:
    """Return the scores of all records, and of each class but those of distance alone.

    Of many IMTs, the classes of magnitude give only their largest.
    """
    rows = validation.by_class[validation.by_class["by"] != "distance"]
    if rows["imt"].nunique() > MOST_IN_FULL:
        is_last = rows["subset"] == rows.groupby(["imt", "by"])["subset"].transform("last")
        return rows[is_last | (rows["by"] == BY_TECTONIC_CLASS)]
    rows = pd.concat([rows, validation.scores.assign(subset=ALL)])
    return pd.concat(own for _, own in rows.groupby("imt", sort=False))


def summary(validation: Validation) -> str:
    """Return the overall scores, the RMSE by class, and any compared presets' changes."""
    rows = _classes_shown(validation)
    rmse = _side_by_side(rows, rows["rmse"])
    change = _changes(validation.differences, ERGODIC)[FULL].rename("change (%)")
    parts = [
        "In ln units. In brackets are 90% intervals, from resampling sequences.",
        _overall(validation.scores),
        f"\nRMSE by class, and its change from {ERGODIC} to {FULL}:",
        _text(rmse.join(change).reset_index(), 3),
    ]
    if set(rmse) - {ERGODIC, STATION_TERMS, FULL}:
        compared = _changes(validation.differences, FULL).reindex(rmse.index)
        parts.append(f"\nChange in RMSE from {FULL} to each compared preset (%):")
        parts.append(_text(compared.reset_index().drop(columns=_KEYS[2:]), 3))
    return "\n".join([*parts, *cautions(validation.by_class)])
