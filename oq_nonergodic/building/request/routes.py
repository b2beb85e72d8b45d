"""How a model gives each IMT that is asked of it, and the refusal of those that it cannot give.

An *ordinate* is an IMT that is not itself averaged here: one of the table's own, or SA at one
of the periods of an AvgSA.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from oq_nonergodic import imts
from oq_nonergodic.building.request.options import PARTS, PATCHES
from oq_nonergodic.errors import InputError, listing
from oq_nonergodic.fitted.model import Model
from oq_nonergodic.spectra.average import Average

#: Random vibration theory serves these periods, in s.
SHORTEST_PERIOD, LONGEST_PERIOD = 0.01, 10.0
#: Frequencies without data are thinned to this step in ln frequency, an oscillator's bandwidth.
_FREQUENCY_STEP = 0.1

#: The weights with which an ordinate is interpolated from the model's own IMTs. They add up to 1.
PeriodWeights = dict[str, float]


@dataclass(frozen=True)
class Route:
    """The table's ``imts``, and how each is made from the IMTs that the model has.

    ``averages`` defines the AvgSA that are computed here, as means of ordinates. Unless the
    ordinates come from Fourier terms, ``through_rvt``, each has its ``period_weights``.
    ``fitted_periods`` has the averaging periods, where they are known, of any AvgSA at which the
    model was itself fitted.
    """

    imts: list[str]
    through_rvt: bool
    averages: Mapping[str, Average]
    period_weights: Mapping[str, PeriodWeights]
    fitted_periods: Mapping[str, tuple[float, ...]] = field(default_factory=dict)

    def ordinates_of(self, imt: str) -> list[str]:
        """Return the ordinates whose mean is one of the table's IMTs."""
        return self.averages[imt].ordinates if imt in self.averages else [imt]

    @cached_property
    def ordinates(self) -> list[str]:
        """All the ordinates, once each."""
        return list(dict.fromkeys(name for imt in self.imts for name in self.ordinates_of(imt)))

    @cached_property
    def derived(self) -> list[str]:
        """The table's IMTs that are interpolated or averaged from fitted periods."""
        if self.through_rvt:
            return []
        return [imt for imt in self.imts if imt not in self.period_weights.get(imt, ())]

    @cached_property
    def own_imts(self) -> list[str]:
        """The model's IMTs that the ordinates are made of."""
        used = list(
            dict.fromkeys(name for by_imt in self.period_weights.values() for name in by_imt)
        )
        return sorted(used, key=lambda imt: (imts.period(imt), imt)) if self.derived else used

    @cached_property
    def averaging(self) -> np.ndarray:
        """The weights that make the table's ln motions, with axes (IMT, ordinate)."""
        members = [self.ordinates_of(imt) for imt in self.imts]
        return np.array(
            [[own.count(name) / len(own) for name in self.ordinates] for own in members]
        )

    def interpolate(self, values: Mapping[str, float]) -> np.ndarray:
        """Return, for each ordinate, a quantity that is given at the model's own IMTs."""
        return np.array(
            [
                sum(weight * values[own] for own, weight in self.period_weights[ordinate].items())
                for ordinate in self.ordinates
            ]
        )

    @cached_property
    def interpolation(self) -> np.ndarray:
        """The weights of `interpolate`, with axes (ordinate, one of `own_imts`)."""
        by_ordinate = (self.period_weights[name] for name in self.ordinates)
        return np.array([[one.get(own, 0.0) for own in self.own_imts] for one in by_ordinate])

    def sd_by_imt(self, by_ordinate: np.ndarray) -> np.ndarray:
        """Turn aleatory sds whose first axis is the ordinate into those of the table's IMTs."""
        by_imt = []
        for imt in self.imts:
            sds = by_ordinate[[self.ordinates.index(name) for name in self.ordinates_of(imt)]]
            by_imt.append(self.averages[imt].sd(sds) if imt in self.averages else sds[0])
        return np.array(by_imt)


def own_layout(model: Model) -> str:
    """Return the layout in which a model's terms are drawn. Only PARTS can become net grids."""
    return {"terms": PARTS, "records": PATCHES}[model.evidence.solver]


def requested(texts: Iterable[str]) -> list[str]:
    """Return IMTs once each, in the standard spelling where they have one."""
    bare = {imts.AVERAGE.lower(): imts.AVERAGE}
    names = (imts.parse(text) or bare.get(text.strip().lower(), text.strip()) for text in texts)
    wanted = list(dict.fromkeys(names))
    if not wanted:
        raise InputError("Give at least one --imt.")
    return wanted


def own_name(model: Model, imt: str) -> str | None:
    """Return the model's spelling of an IMT that it has itself, or None."""
    names = list(model.fits)
    position = imts.find(imt, names)
    return None if position is None else names[position]


def to_average(model: Model, wanted: Sequence[str]) -> list[str]:
    """Return the AvgSA at which the model was not fitted."""
    return [imt for imt in wanted if imts.is_average(imt) and not own_name(model, imt)]


def needs_rvt(model: Model, wanted: Sequence[str], has_given_spectrum: bool) -> bool:
    """Tell whether some IMTs are response spectra that must come from the model's Fourier terms."""
    wants_spectra = any(map(_is_ordinate, wanted)) or bool(to_average(model, wanted))
    return wants_spectra and _uses_rvt(model, has_given_spectrum)


def is_within_rvt(imt: str) -> bool:
    """Tell whether random vibration theory serves an IMT."""
    return _is_ordinate(imt) and SHORTEST_PERIOD <= round(imts.period(imt), 9) <= LONGEST_PERIOD


def rvt_frequencies(model: Model, wanted: Sequence[str]) -> list[str]:
    """Return the model's EAS frequencies from which to get response spectra, in rising order.

    Those without records are thinned, since an oscillator cannot tell close ones apart.
    """
    chosen: list[str] = []
    fourier = [imt for imt in model.fits if imts.family(imt) == "EAS"]
    for imt in sorted(fourier, key=imts.frequency):
        step = np.log(imts.frequency(imt) / imts.frequency(chosen[-1])) if chosen else np.inf
        if step >= _FREQUENCY_STEP or model.records_at(imt):
            chosen.append(imt)
    if len(chosen) < 2:
        raise InputError(
            f"Response spectra need a model of EAS at several frequencies; this one has "
            f"{listing(model.fits)}. Ask for one of those, or fit more frequencies."
        )
    if outside := [imt for imt in wanted if not is_within_rvt(imt)]:
        raise InputError(
            f"Periods run from {SHORTEST_PERIOD:g} to {LONGEST_PERIOD:g} s. Leave out "
            f"{listing(outside)}."
        )
    return chosen


def choose_route(
    model: Model, wanted: Sequence[str], averages: Mapping[str, Average], has_given_spectrum: bool
) -> Route:
    """Return the route to some IMTs, or refuse at once all those that have none.

    ``averages`` holds those of `to_average` that the backbone defines.
    """
    through_rvt = needs_rvt(model, wanted, has_given_spectrum)
    refused = [
        refusal for imt in wanted if (refusal := _refusal(model, imt, averages, through_rvt))
    ]
    if refused:
        raise InputError(
            f"The model has no {', '.join(refused)}. {_choices(model, has_given_spectrum)}"
        )
    if through_rvt:
        if not all(imt in averages or _is_ordinate(imt) for imt in wanted):
            raise InputError(
                "A table has one backbone: build one table for EAS and another for PGA and SA."
            )
        return Route(list(wanted), True, averages, {})
    names = list(dict.fromkeys(own_name(model, imt) or imt for imt in wanted))
    ordinates = Route(names, False, averages, {}).ordinates
    return Route(names, False, averages, {name: _period_weights(model, name) for name in ordinates})


def _is_ordinate(imt: str) -> bool:
    """Tell a point of the response spectrum from text that only looks like one, such as SA(0)."""
    return imts.is_response(imt) and imts.parse(imt) is not None


def _has_fourier_spectrum(model: Model) -> bool:
    return sum(imts.family(imt) == "EAS" for imt in model.fits) >= 2


def _uses_rvt(model: Model, has_given_spectrum: bool) -> bool:
    return _has_fourier_spectrum(model) and (has_given_spectrum or not _fitted_spectrum(model))


def _fitted_spectrum(model: Model) -> list[str]:
    """Return the model's PGA and SA by rising period. SA(0.01) takes the place of PGA."""
    by_period = {imts.period(imt): imt for imt in sorted(filter(imts.is_response, model.fits))}
    return [by_period[period] for period in sorted(by_period)]


def _period_weights(model: Model, imt: str) -> PeriodWeights:
    """Return the weights that interpolate an ordinate linearly in ln period.

    Outside the fitted periods there are none, since nothing is extrapolated.
    """
    if own := own_name(model, imt):
        return {own: 1.0}
    if not _is_ordinate(imt):
        return {}
    period, fitted = imts.period(imt), _fitted_spectrum(model)
    for name in fitted:  # PGA and SA(0.01) stand for each other
        if math.isclose(imts.period(name), period, rel_tol=imts.TOLERANCE):
            return {name: 1.0}
    above = sum(imts.period(name) < period for name in fitted)
    if not 0 < above < len(fitted):
        return {}
    shorter, longer = fitted[above - 1], fitted[above]
    start, end = imts.period(shorter), imts.period(longer)
    weight = math.log(period / start) / math.log(end / start)
    return {shorter: 1 - weight, longer: weight}


def _refusal(model: Model, imt: str, averages: Mapping[str, Average], through_rvt: bool) -> str:
    """Return "" if the model can give an IMT. Otherwise name it, with the reason for an average."""

    def is_available(name: str) -> bool:
        if through_rvt and _is_ordinate(name):
            return is_within_rvt(name)
        return bool(_period_weights(model, name))

    if imt in averages:
        periods = averages[imt].periods
        if all(map(is_available, averages[imt].ordinates)):
            return ""
        return f"{imt} (which averages {min(periods):.4g} to {max(periods):.4g} s)"
    if is_available(imt):
        return ""
    return f"{imt} (whose periods in this backbone are unknown)" if imts.is_average(imt) else imt


def _choices(model: Model, has_given_spectrum: bool) -> str:
    """Return the sentence that tells the user which IMTs a model can give."""
    own, fitted = f"Choose from {listing(model.fits, 60)}", _fitted_spectrum(model)
    if _uses_rvt(model, has_given_spectrum):
        spectra = (
            f"PGA and SA from {SHORTEST_PERIOD:g} to {LONGEST_PERIOD:g} s, through random "
            "vibration theory"
        )
    elif len(fitted) > 1:
        spectra = f"SA from {imts.period(fitted[0]):g} to {imts.period(fitted[-1]):g} s"
    else:
        return f"{own}. Other response spectra need a fit of SA or EAS at several frequencies."
    return (
        f"{own}; {spectra}; and AvgSA within those periods, with a --backbone that defines it: "
        "GenericGmpeAvgSA for AvgSA, or GmpeIndirectAvgSA or Weatherill2024ESHM20AvgSA for "
        "AvgSA(T)."
    )
