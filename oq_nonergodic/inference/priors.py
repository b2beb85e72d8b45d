"""The hyperparameters of a structure: their typical values, and their priors."""

import numpy as np

from oq_nonergodic.geometry import KM_PER_DEGREE
from oq_nonergodic.model.classes import prefixed, prefixes
from oq_nonergodic.model.magnitudes import taper_powers
from oq_nonergodic.model.terms import PATHS, PHI, Hyperparameters, Structure

#: Sung et al. (eqs. 12 and 13): the exponential prior's rate, and the inverse gamma's shape
#: and scale in degrees.
_VARIANCE_RATE, _LENGTH_SHAPE, _LENGTH_SCALE = 20.0, 2.0, 0.5
_TYPICAL_PHI, _TYPICAL_REMAINDER, _LOG_SD = 0.5, 0.3, 1.5
#: Typical correlation lengths: in degrees for the published presets, and in magnitude units.
_PUBLISHED_LENGTH, _MAGNITUDE_LENGTH = 0.3, 4.0
#: The sds at M 6 over those at M 4, at and beyond two frequencies in Hz, and the scatter of their
#: logarithms: from fits to California, Italy and New Zealand, which docs/paths.md gives.
_RATIO_FREQUENCIES, _RATIOS, _RATIO_LOG_SD = (1.0, 10.0), (0.95, 0.65), 0.3


def _degree(structure: Structure) -> float:
    """Return one degree in the unit of the correlation lengths."""
    return KM_PER_DEGREE if structure.metric == "km" else 1.0


def _typical_ratio(name: str, frequency: float) -> float:
    """Return the median of a taper's hyperparameter. It is 1 for small magnitudes."""
    if name.endswith("small_ratio"):
        return 1.0
    return float(np.exp(np.interp(np.log(frequency), np.log(_RATIO_FREQUENCIES), np.log(_RATIOS))))


def starting_values(structure: Structure) -> Hyperparameters:
    """Return typical hyperparameters. The sds of the coefficients are never changed."""
    typical, each = _typical_values(structure).items(), prefixes(structure).values()
    return {prefixed(prefix, name): value for prefix in each for name, value in typical}


def _typical_values(structure: Structure) -> Hyperparameters:
    """Return those of one tectonic class. Every class has the same priors."""
    is_published = structure.preset != PATHS
    values = {PHI: _TYPICAL_PHI if is_published else _TYPICAL_REMAINDER}
    for term in structure.terms:
        values[term.sd] = term.scale
        degrees = _PUBLISHED_LENGTH if is_published else term.typical_length / KM_PER_DEGREE
        for name in term.lengths:
            in_space = degrees * _degree(structure)
            values[name] = _MAGNITUDE_LENGTH if name == term.magnitude_length else in_space
    return values | {name: 1.0 for taper in structure.tapers for name in taper_powers(taper)}


def log_prior(
    name: str, x: float, structure: Structure, frequency: float
) -> tuple[float, float, float]:
    """Return ln p(x) of one hyperparameter's log, its slope, and minus its curvature.

    In the published presets, apart from constants, ln p(x) is:

    - for a length, which is inverse gamma: -shape x - scale exp(-x);
    - for a spatial term's sd, whose square is exponential: 2 x - rate exp(2 x).

    All others are lognormal: -((x - ln typical) / log_sd)^2 / 2. The IMT's ``frequency``, in Hz,
    matters only to the tapers.
    """
    published = [term for term in structure.terms if term.spatial and structure.preset != PATHS]
    if any(name == term.length for term in published):
        penalty = _LENGTH_SCALE * _degree(structure) * np.exp(-x)
        return -_LENGTH_SHAPE * x - penalty, penalty - _LENGTH_SHAPE, penalty
    if any(name == term.sd for term in published):
        penalty = _VARIANCE_RATE * np.exp(2 * x)
        return 2 * x - penalty, 2 - 2 * penalty, 4 * penalty
    typical, log_sd = _typical_values(structure)[name.rpartition(".")[2]], _LOG_SD
    if name.endswith("_ratio"):
        typical, log_sd = _typical_ratio(name, frequency), _RATIO_LOG_SD
    score = (x - np.log(typical)) / log_sd
    return -(score**2) / 2, -score / log_sd, 1 / log_sd**2
