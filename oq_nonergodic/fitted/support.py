"""The largest magnitude at which a model has enough records to be trusted."""

import math

from oq_nonergodic.errors import listing
from oq_nonergodic.fitted.classes import each_class
from oq_nonergodic.fitted.model import Model
from oq_nonergodic.model.fading import LEAST_EVENTS, LEAST_RECORDS, supported_magnitude
from oq_nonergodic.model.terms import EVENT

_RULE = f"{LEAST_EVENTS} events with {LEAST_RECORDS} records in all"


def supported_magnitudes(model: Model) -> dict[str, float | None]:
    """Return, by IMT, the `supported_magnitude` of a model, or None for none.

    An event counts at the IMTs where it has a value, and there with all its records.
    """
    events = model.network.places[EVENT][["size", "records"]].to_numpy()
    at_imt = model.evidence.own_events_at
    return {imt: supported_magnitude(*events[at_imt(imt)].T) for imt in model.fits}


def _rounded_down(magnitude: float) -> float:
    """Round down to a tenth, so that the rule holds at the magnitude that is printed."""
    return math.floor(round(10 * magnitude, 6)) / 10


def support_sentence(model: Model) -> str:
    """Say up to which magnitude the data support a model, by IMT where that differs."""
    if model.backbones:
        by_class = each_class(model).items()
        return "\n".join(f"{name.capitalize()}: {support_sentence(own)}" for name, own in by_class)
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
