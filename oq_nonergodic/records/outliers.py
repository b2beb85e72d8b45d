"""Residuals so far out that a unit must be wrong: single ones, or a whole column's."""

import numpy as np
import pandas as pd

from oq_nonergodic.errors import InputError, listing
from oq_nonergodic.records.ledger import Ledger, lines_text

#: A residual is wild beyond so many robust sds from the median, and worth a look beyond so many.
#: The public data reach 5.2. The limit stays within these bounds, in ln units; cm/s2 for g is 6.9.
_WILD, _SUSPECT, _BOUNDS = 6.0, 5.0, (2.0, 5.5)
#: Fewer records than this say too little of their sd, which is then taken as at least this.
_FEW, _USUAL_SD = 30, 0.6
_MAD_TO_SD = 1.4826
#: When more than this share of a column is wild, the file is wrong rather than its rows.
_SYSTEMATIC = 0.2
#: Where wild values cannot be dropped, so small a share of them is let through.
_TOLERATED = 0.002
#: Many rows in another unit are not wild, but widen the sd past this.
_WIDE = 1.5
#: A mean ln residual beyond this suggests a unit; m/s2 taken for g gives 2.3.
_UNIT_OFFSET = 1.8
_UNIT_FACTORS = {"cm/s2": 980.665, "m/s2": 9.80665, "%g or cm for m": 100.0}
_CAUSE = "a wild residual, as from a wrong unit. --keep-outliers keeps it"


def _limit(deviations: pd.DataFrame, sds: float) -> pd.Series:
    """Return the deviation that counts as an outlier at each IMT: ``sds`` robust sds.

    The robust sd is 1.48 times the median absolute deviation. The limit stays within `_BOUNDS`.
    """
    least = np.where(deviations.count() < _FEW, _USUAL_SD, 0.0)
    return (sds * np.maximum(_MAD_TO_SD * deviations.abs().median(), least)).clip(*_BOUNDS)


def without_wild_values(residuals: pd.DataFrame, ledger: Ledger) -> pd.DataFrame:
    """Drop the rows that are wild at most of their IMTs, and blank single wild values.

    A single value must stand out from the rest of its own row too: a weak record's spectrum sinks
    smoothly, and a wrong unit jumps.
    """
    deviations = residuals - residuals.median()
    limit = _limit(deviations, _WILD)
    wild = deviations.abs() > limit
    for imt in residuals.columns[wild.sum() > np.maximum(_SYSTEMATIC * residuals.count(), 2)]:
        raise InputError(
            f"{ledger.path}: {wild[imt].sum()} values of {imt} lie far from the rest "
            f"({lines_text(wild.index[wild[imt]])}). The column may mix units. Correct it, or "
            "choose rows with --where."
        )
    wild_rows = 2 * wild.sum(axis=1) > residuals.count(axis=1)
    for line in residuals.index[wild_rows]:
        imt = residuals.loc[line].abs().idxmax()
        reason = f"its ln residual of {imt} is {residuals.loc[line, imt]:+.1f}"
        ledger.drop(pd.Index([line]), _CAUSE, reason)
    own_level = deviations.mask(wild).median(axis=1)
    wild &= deviations.sub(own_level, axis=0).abs() > limit
    for imt in residuals.columns[wild.any()]:
        found = residuals[imt][wild[imt] & ~wild_rows]
        reasons = [f"its ln residual of {imt} is {value:+.1f}" for value in found]
        ledger.drop(found.index, _CAUSE, reasons, imt)
    suspect = (deviations.mask(wild).abs() > _limit(deviations, _SUSPECT)).any(axis=1) & ~wild_rows
    if suspect.any():
        lines = lines_text(residuals.index[suspect])
        ledger.warn(
            "outliers-kept",
            f"Kept, though over {_SUSPECT:g} sds from the median residual: {lines}.",
        )
    kept = residuals.mask(wild)[~wild_rows]
    if len(wide := kept.columns[kept.std() > _WIDE]):
        ledger.warn(
            "wide-residuals",
            f"The residuals of {listing(wide, 4)} have an sd of up to {kept.std().max():.1f}, "
            "where under 1 is usual. Their rows may mix units.",
        )
    return kept


def check_offset(residuals: pd.DataFrame, path: str) -> None:
    """Refuse residuals so far from zero that the unit or the logarithm must be wrong."""
    for imt, mean in residuals.mean().items():
        if abs(mean) > _UNIT_OFFSET:
            likely = min(
                _UNIT_FACTORS, key=lambda unit: abs(np.log(_UNIT_FACTORS[unit]) - abs(mean))
            )
            raise InputError(
                f"{path}: the ln residuals of {imt} average {mean:+.2f}. That suggests a wrong "
                f"unit ({likely} gives {np.log(_UNIT_FACTORS[likely]):.1f}). Give the amplitudes' "
                "unit with --unit, or --allow-offset if the backbone really is that far off."
            )


def implausibility(residuals: pd.DataFrame) -> str | None:
    """Return the reason that some residuals are too large to be believed, or None.

    It is for a model's own records against another backbone, where no record can be dropped.
    """
    deviations = residuals - residuals.median()
    wild = (deviations.abs() > _limit(deviations, _WILD)).sum()
    for imt, column in residuals.items():
        if abs(column.mean()) > _UNIT_OFFSET or column.std() > _WIDE:
            return f"the ln residuals of {imt} are {column.mean():+.1f} ± {column.std():.1f}"
        if wild[imt] > max(_TOLERATED * column.count(), 2):
            return f"{wild[imt]} ln residuals of {imt} are wild, up to {column.abs().max():.1f}"
    return None
