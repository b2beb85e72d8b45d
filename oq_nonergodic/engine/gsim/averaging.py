"""How the engine's GSIMs define average spectral acceleration."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from oq_nonergodic import imts
from oq_nonergodic.engine import patches
from oq_nonergodic.engine.gsim.nesting import nested_gsims
from oq_nonergodic.engine.patches import catalogue
from oq_nonergodic.errors import InputError, listing
from oq_nonergodic.spectra.average import Average, describe_periods, same_periods
from oq_nonergodic.tables.table import Table

#: These two average the SA of a GSIM inside them: over listed periods, or over multiples of T.
_LISTED, _SCALED = "GenericGmpeAvgSA", "GmpeIndirectAvgSA"
#: GSIMs fitted to AvgSA(T) itself: their first and last multiple of T, and the number of evenly
#: spaced periods. Each is stated in the engine's documentation of that class.
_DIRECT = {
    "Weatherill2024ESHM20AvgSA": (0.2, 1.5, 10),
    "Weatherill2024ESHM20AvgSAHomoskedastic": (0.2, 1.5, 10),
    "Weatherill2024ESHM20SlopeGeologyAvgSA": (0.2, 1.5, 10),
}


def _name(gsim: Any) -> str:
    return type(gsim).__name__


def _held(gsim: Any, imt: str) -> list[Any]:
    """Return the GSIMs to which one of the engine's wrappers passes an IMT."""
    if not type(gsim).__module__.startswith("openquake."):
        return []
    if _name(gsim) == "MultiGMPE":
        keys = list(gsim)
        position = imts.find(imt, [str(key) for key in keys])
        return [] if position is None else [gsim[keys[position]]]
    _, *inside = nested_gsims(gsim)
    deeper = {id(deep) for inner in inside for deep in nested_gsims(inner) if deep is not inner}
    return [inner for inner in inside if id(inner) not in deeper]


def _predictors(gsim: Any, imt: str) -> Iterator[Any]:
    """Yield the GSIMs that work an IMT out, from inside any wrappers that only pass it on."""
    held = [] if _name(gsim) in (_LISTED, _SCALED) else _held(gsim, imt)
    if not held:
        yield gsim
    for inner in held:
        yield from _predictors(inner, imt)


def _own_periods(gsim: Any, imt: str) -> tuple[float, ...] | None:
    if _name(gsim) == _LISTED:  # whatever period the IMT names
        return tuple(map(float, gsim.avg_periods)) or None
    is_scaled = _name(gsim) == _SCALED
    multiples = (gsim.t_low, gsim.t_high, gsim.t_num) if is_scaled else _DIRECT.get(_name(gsim))
    anchor = imts.number(imt)
    if multiples is None or not anchor:
        return None
    first, last, count = multiples
    return tuple(np.linspace(first * anchor, last * anchor, count).tolist()) or None


def periods_of(gsim: Any, imt: str) -> tuple[float, ...] | None:
    """Return the periods in s over which a GSIM averages an AvgSA, or None if they are unknown."""
    found = [_own_periods(predictor, imt) for predictor in _predictors(gsim, imt)]
    known = [periods for periods in found if periods and min(periods) >= 0]
    if len(known) < len(found):
        return None
    for other in known[1:]:
        if not same_periods(known[0], other):
            raise InputError(
                f"The GSIMs inside {_name(gsim)} average {imt} over different periods: "
                f"{describe_periods(known[0])}, and {describe_periods(other)}. Give them the same."
            )
    return known[0]


def _correlation(gsim: Any, periods: Sequence[float]) -> tuple[np.ndarray, str]:
    """Return a GSIM's own correlation between periods, or else Baker and Jayaram's, and its name.

    It is taken as a matrix, because the engine's "akkar" interpolates single pairs wrongly.
    """
    from openquake.hazardlib.gsim.mgmpe.generic_gmpe_avgsa import CORRELATION_FUNCTION_HANDLES

    own = getattr(gsim, "corr_func", CORRELATION_FUNCTION_HANDLES["baker_jayaram"])
    kind = own if isinstance(own, type) else type(own)  # engine 3.23 may keep the class
    name = next(key for key, known in CORRELATION_FUNCTION_HANDLES.items() if known is kind)
    try:
        return kind(np.array(periods)).rho, name
    except ValueError:
        raise InputError(
            f"The corr_func {name} of {_name(gsim)} does not cover the periods "
            f"{describe_periods(periods)}. Choose another."
        ) from None


def average_of(gsim: Any, imt: str) -> Average | None:
    """Return a GSIM's definition of an AvgSA, or None if that is unknown."""
    periods = tuple(sorted(periods_of(gsim, imt) or ()))
    if not periods:
        return None
    found = [_correlation(predictor, periods) for predictor in _predictors(gsim, imt)]
    if len(names := sorted({name for _, name in found})) > 1:
        raise InputError(
            f"The GSIMs inside {_name(gsim)} correlate the periods of {imt} differently: "
            f"{listing(names)}. Give them one corr_func."
        )
    return Average(periods, *found[0])


def under_average(gsim: Any, imt: str) -> list[Any]:
    """Return the GSIMs that predict an ordinary IMT, such as PGA, inside a GSIM of AvgSA.

    The result is empty for AvgSA itself, and where nothing averages. An averaging GSIM declares
    AvgSA alone, and passes any other IMT to the GSIM inside it. In engine 3.23 it returns the
    average under that IMT's name instead, so there the IMT is refused.
    """
    predictors = list(_predictors(gsim, imt))
    averaging = [one for one in predictors if _name(one) in (_LISTED, _SCALED)]
    if imts.is_average(imt) or not averaging:
        return []
    patches.require(catalogue.AVERAGES)
    if not patches.is_on(catalogue.AVERAGES):
        raise InputError(
            f"In this version of the engine, {_name(averaging[0])} predicts only AvgSA, not "
            f"{imt}. Give {imt} a GSIM of its own in a MultiGMPE, or use engine 3.25 or later."
        )
    return [one.gmpe if _name(one) in (_LISTED, _SCALED) else one for one in predictors]


def check_same_periods(table: Table, gsim: Any) -> None:
    """Refuse a GSIM that does not average each of a table's AvgSA over the table's periods."""
    for imt, recorded in table.origin.averaging_periods.items():
        periods = periods_of(gsim, imt)
        if periods is None or not same_periods(periods, recorded):
            theirs = describe_periods(periods) if periods else "periods that are not known"
            raise InputError(
                f"{imt} in {table.name} is an average over {describe_periods(recorded)}, but "
                f"{_name(gsim)} has it over {theirs}. Use a backbone with the table's periods, "
                "or build a table around this one."
            )
