"""Each record's usable band: where its spectrum is signal, and not noise or the filter."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from oq_nonergodic import imts
from oq_nonergodic.errors import InputError, counted
from oq_nonergodic.records.columns import Values
from oq_nonergodic.records.fallbacks import Quantities
from oq_nonergodic.records.ledger import Ledger, lines_text

#: The longest usable period, over the period of the high-pass corner: NGA's 1 / 1.25.
USUAL_FACTOR = 0.8
OUTSIDE = "outside the record's usable band"
#: Beyond this period in s, a record without limits is worth a warning.
_LONG_PERIOD = 1.0
#: Limits are printed rounded, so that 0.333 Hz is meant to allow 3 s.
_ROUNDING = 1.002


def _positive(limit: Values) -> Values:
    return replace(limit, value=limit.value.where(limit.value > 0))


def _as_frequency(periods: Values) -> Values:
    return replace(periods, value=1 / _positive(periods).value)


def _first_of(*candidates: Values) -> Values:
    found = Values.none(candidates[0].value.index)
    for candidate in candidates:
        for origin in candidate.origin[candidate.value.notna()].unique():
            found = found.or_else(candidate.value.where(candidate.origin == origin), origin)
    return found


def _corner(quantities: Quantities, name: str, is_vertical: bool, scale: float) -> Values:
    """Return a filter's corner, the stricter of two horizontals', times ``scale``."""
    has_own = is_vertical and quantities.has_column(f"vertical_{name}")
    corner = quantities[f"vertical_{name}" if has_own else name]
    return Values(corner.value * scale, corner.origin + f", times {scale:.3g}", corner.unreadable)


def _is_fourier(imt: str) -> bool:
    return imts.unit(imt) == "g s"


def check_corners(quantities: Quantities, names: Iterable[str], is_vertical: bool) -> None:
    """Refuse a factor of the user's where no row has a filter corner that limits these IMTs."""
    corners = ["highpass", "lowpass"] if any(map(_is_fourier, names)) else ["highpass"]
    if not any(_corner(quantities, name, is_vertical, 1).value.notna().any() for name in corners):
        raise InputError(
            f"{quantities.columns.sheet.path} gives no filter corners for --usable-factor to "
            "act on. Name them with --column highpass=HEADER, or drop the option."
        )


@dataclass(frozen=True)
class Band:
    """Each row's usable frequencies, in Hz.

    A response spectrum stays usable above the low-pass corner, since a stiff oscillator follows
    the ground's own motion. Only a publisher's shortest period limits it there.
    """

    lowest: Values
    highest_fourier: Values
    highest_response: Values

    @classmethod
    def of(cls, quantities: Quantities, factor: float | None, is_vertical: bool) -> "Band":
        """Take the publisher's limits, or else f_highpass / factor and f_lowpass * factor.

        If the user gives the factor, the corners go first. A lowest frequency of zero, for "no
        limit", comes last.
        """
        share = factor or USUAL_FACTOR
        stated = quantities["lowest_frequency"]
        lowest = [_positive(stated), _as_frequency(quantities["longest_period"])]
        highest = [_positive(quantities["highest_frequency"])]
        place = 0 if factor else len(lowest)
        lowest.insert(place, _corner(quantities, "highpass", is_vertical, 1 / share))
        highest.insert(place, _corner(quantities, "lowpass", is_vertical, share))
        unlimited = replace(stated, value=stated.value.where(stated.value == 0))
        shortest = _as_frequency(quantities["shortest_period"])
        return cls(_first_of(*lowest, unlimited), _first_of(*highest), _first_of(shortest))

    def highest(self, imt: str) -> Values:
        return self.highest_fourier if _is_fourier(imt) else self.highest_response

    def origins(self, names: Iterable[str]) -> dict[str, pd.Series]:
        """Return where the limits that bear on some IMTs came from."""
        spectral = [imt for imt in names if imts.number(imt)]
        highest = {
            f"highest frequency of {imts.family(i)}": self.highest(i).origin for i in spectral
        }
        return {"lowest frequency": self.lowest.origin, **highest} if spectral else {}


def _warn_of_no_limits(values: pd.DataFrame, lowest: pd.Series, ledger: Ledger) -> None:
    long = [imt for imt in values if imts.number(imt) and imts.period(imt) > _LONG_PERIOD]
    unlimited = values.index[lowest.isna() & values[long].notna().any(axis=1)]
    if not len(unlimited):
        return
    some = f"{counted(len(unlimited), 'row')} ({lines_text(unlimited)})"
    ledger.warn(
        "no-usable-band",
        f"No usable band or filter corner is given for {'any row' if lowest.isna().all() else some}"
        f", so beyond {_LONG_PERIOD:g} s, up to {max(long, key=imts.period)}, filtered motions may "
        "bias the medians low and sigma high. Name such a column with --column highpass=HEADER, "
        "lowest_frequency=HEADER or longest_period=HEADER.",
    )


def outside_band(values: pd.DataFrame, band: Band, ledger: Ledger) -> pd.DataFrame:
    """Mark, and note as dropped, the spectral IMTs of each row that lie outside its band."""
    rows, outside = values.index, dict.fromkeys(values, False)
    low = band.lowest.value[rows]
    for imt in [imt for imt in values if imts.number(imt)]:
        high, frequency = band.highest(imt).value[rows], imts.frequency(imt)
        outside[imt] = beyond = (frequency * _ROUNDING < low) | (frequency > high * _ROUNDING)
        reasons = [
            f"usable from {start:.3g} Hz" + ("" if np.isnan(end) else f" to {end:.3g} Hz")
            for start, end in zip(low[beyond].fillna(0), high[beyond], strict=True)
        ]
        ledger.drop(rows[beyond], OUTSIDE, reasons, imt)
    _warn_of_no_limits(values, low, ledger)
    return pd.DataFrame(outside, rows, dtype=bool)
