"""The largest magnitude at which a model has enough records to be trusted."""

import math

import pandas as pd

from oq_nonergodic.errors import listing
from oq_nonergodic.fitted.model import Model
from oq_nonergodic.model.terms import EVENT

#: With tau = 0.35 and phi = 0.5, so many give their mean residual to about 0.17 ln units:
#: sqrt(tau^2 / events + phi^2 / records).
LEAST_EVENTS, LEAST_RECORDS = 5, 50
_RULE = f"{LEAST_EVENTS} events with {LEAST_RECORDS} records in all"


def _supported(events: pd.DataFrame) -> float | None:
    largest_first = events.sort_values("size", ascending=False)
    enough_records = largest_first[largest_first["records"].cumsum() >= LEAST_RECORDS]
    if len(events) < LEAST_EVENTS or enough_records.empty:
        return None
    return float(min(largest_first["size"].iloc[LEAST_EVENTS - 1], enough_records["size"].iloc[0]))


def supported_magnitudes(model: Model) -> dict[str, float | None]:
    """Return, by IMT, the magnitude up to which the data support a model, or None for none.

    That is the largest M such that the events i of magnitude M_i >= M, with n_i records, have

        sum 1 >= `LEAST_EVENTS`   and   sum n_i >= `LEAST_RECORDS`.

    An event counts at the IMTs where it has a value, and there with all its records.
    """
    events = model.network.places[EVENT]
    return {imt: _supported(events.iloc[model.events_at(imt)]) for imt in model.fits}


def _rounded_down(magnitude: float) -> float:
    """Round down to a tenth, so that the rule holds at the magnitude that is printed."""
    return math.floor(round(10 * magnitude, 6)) / 10


def support_sentence(model: Model) -> str:
    """Say up to which magnitude the data support a model, by IMT where that differs."""
    imts_at: dict[float, list[str]] = {}
    unsupported = []
    for imt, magnitude in supported_magnitudes(model).items():
        if magnitude is None:
            unsupported.append(imt)
        else:
            imts_at.setdefault(_rounded_down(magnitude), []).append(imt)
    if not imts_at:
        return f"The data support the model at no magnitude: that takes {_RULE}."
    differs = len(imts_at) > 1 or bool(unsupported)
    limits = [
        f"up to M {magnitude:.1f}" + (f" at {listing(names, 3)}" if differs else "")
        for magnitude, names in sorted(imts_at.items(), reverse=True)
    ]
    if unsupported:
        limits.append(f"at no magnitude at {listing(unsupported, 3)}")
    return (
        f"The data support the model {'; '.join(limits)}. "
        f"Larger magnitudes have fewer than {_RULE}."
    )
