"""The covariates that terms multiply, as functions of quantities under the engine's names.

A covariate that involves a distance names it after an ``@``: ``spreading@rjb``. In a table, a
covariate may also carry a weight that depends on magnitude: ``spreading@rjb*w(1 1 1 0.5 0 0)``. The
numbers are the weight at M 3, 4, ... 8. It is linear between them, and constant beyond.
"""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

#: The magnitudes at which a name gives its weights. Stored tables rely on them.
WEIGHT_KNOTS = np.array([3.0, 4.0, 5.0, 6.0, 7.0, 8.0])
ONE = "one"
#: Stands for the between-event term's taper, which inference applies. Here it is 1.
TAU_TAPER = "tau_taper"
#: Rrup in units of `RAY_UNIT` km: what the cells along a ray multiply.
RAY_LENGTH, RAY_UNIT = "ray_length", 100.0
#: Kotha et al. (2020): hinge magnitude, reference magnitude and reference distance in km.
_HINGE, _KOTHA_MAGNITUDE, _KOTHA_DISTANCE = 5.7, 4.5, 30.0
#: The hypocentral depths in km at which their pseudo-depth steps.
_SHALLOW, _DEEP = 10.0, 20.0
#: Landwehr et al. (2016) fix the near-source term at 6 km. The centring is ours: it keeps a
#: varying slope from also acting as a varying constant.
_SATURATION, _CENTRE_MAGNITUDE, _CENTRE_DISTANCE = 6.0, 5.0, 40.0
_WEIGHTED = re.compile(r"([^*]+)\*w\(({0}(?: {0}){{5}})\)".format(r"\d(?:\.\d+)?"))


def _indicator(values: np.ndarray, low: float, high: float) -> np.ndarray:
    return ((values > low) & (values < high)).astype(float)


def _spreading(distance: np.ndarray) -> np.ndarray:
    return np.log(np.hypot(distance, _SATURATION) / _CENTRE_DISTANCE)


def _far_spreading(distance: np.ndarray) -> np.ndarray:
    """Return ln(R / 40 km) beyond 40 km, and zero within: far records give no slope near a site."""
    return np.log(np.maximum(distance / _CENTRE_DISTANCE, 1))


def _kotha_radii(distance: np.ndarray, depth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return sqrt(R^2 + h^2) at the record's distance, and at the reference distance."""
    pseudo_depth = np.select([depth <= _SHALLOW, depth <= _DEEP], [4.0, 8.0], 12.0)
    return np.hypot(distance, pseudo_depth), np.hypot(_KOTHA_DISTANCE, pseudo_depth)


def _kotha_spreading(distance: np.ndarray, depth: np.ndarray) -> np.ndarray:
    return np.log(np.divide(*_kotha_radii(distance, depth)))


@dataclass(frozen=True)
class _Covariate:
    needs: tuple[str, ...]
    function: Callable[..., np.ndarray]


_COVARIATES = {
    TAU_TAPER: _Covariate((), lambda: np.ones(1)),
    "vs30_capped": _Covariate(("vs30",), lambda vs30: np.log(np.minimum(vs30, 1000) / 1000)),
    "vs30": _Covariate(("vs30",), lambda vs30: np.log(vs30 / 500)),
    "magnitude": _Covariate(("mag",), lambda mag: mag - _CENTRE_MAGNITUDE),
    "magnitude_squared": _Covariate(("mag",), lambda mag: (mag - _CENTRE_MAGNITUDE) ** 2),
    "reverse": _Covariate(("rake",), lambda rake: _indicator(rake, 30, 150)),
    "normal": _Covariate(("rake",), lambda rake: _indicator(rake, -150, -30)),
    RAY_LENGTH: _Covariate(("rrup",), lambda rrup: rrup / RAY_UNIT),
    "distance": _Covariate(("@",), lambda distance: distance / 100),
    "spreading": _Covariate(("@",), _spreading),
    "far_spreading": _Covariate(("@",), _far_spreading),
    "spreading_by_magnitude": _Covariate(
        ("@", "mag"), lambda distance, mag: _spreading(distance) * (mag - _CENTRE_MAGNITUDE)
    ),
    "below_hinge": _Covariate(("mag",), lambda mag: np.minimum(mag - _HINGE, 0)),
    "below_hinge_squared": _Covariate(("mag",), lambda mag: np.minimum(mag - _HINGE, 0) ** 2),
    "above_hinge": _Covariate(("mag",), lambda mag: np.maximum(mag - _HINGE, 0)),
    "kotha_spreading": _Covariate(("@", "hypo_depth"), _kotha_spreading),
    "kotha_spreading_by_magnitude": _Covariate(
        ("@", "hypo_depth", "mag"),
        lambda distance, depth, mag: _kotha_spreading(distance, depth) * (mag - _KOTHA_MAGNITUDE),
    ),
    "kotha_distance": _Covariate(
        ("@", "hypo_depth"),
        lambda distance, depth: np.subtract(*_kotha_radii(distance, depth)) / 100,
    ),
}


def weighted(covariate: str, weights: np.ndarray) -> str:
    """Return the name of a covariate times weights at the `WEIGHT_KNOTS`, to 7 decimals."""
    if (weights == 1).all():
        return covariate
    numbers = (np.format_float_positional(weight, 7, trim="-") for weight in weights)
    return f"{covariate}*w({' '.join(numbers)})"


def _unweighted(covariate: str) -> tuple[str, list[float]]:
    """Return a covariate's name without its weights, and those weights if it has any."""
    if found := _WEIGHTED.fullmatch(covariate):
        return found[1], [float(number) for number in found[2].split()]
    return covariate, []


def is_known(covariate: str) -> bool:
    """Tell whether a name is a covariate's, with any distance and weights that it takes."""
    covariate, _ = _unweighted(covariate)
    name, _, distance = covariate.partition("@")
    return covariate == ONE or (name in _COVARIATES and distance in ("", "rrup", "rjb"))


def needs(covariate: str) -> tuple[str, ...]:
    """Return the names of the quantities that a covariate reads."""
    plain, weights = _unweighted(covariate)
    if weights:
        return tuple(dict.fromkeys([*needs(plain), "mag"]))
    if covariate == ONE:
        return ()
    name, _, distance = covariate.partition("@")
    return tuple(distance if item == "@" else item for item in _COVARIATES[name].needs)


def all_needs(names: Iterable[str]) -> set[str]:
    """Return the names of the quantities that any of some covariates reads."""
    return {quantity for name in names for quantity in needs(name)}


def evaluate(covariate: str, quantities: Any, size: int) -> np.ndarray:
    """Evaluate a covariate on a data frame, a record array or a dictionary of ``size`` rows."""
    plain, weights = _unweighted(covariate)
    if weights:
        mag = np.asarray(quantities["mag"], dtype=float)
        return evaluate(plain, quantities, size) * np.interp(mag, WEIGHT_KNOTS, weights)
    if covariate == ONE:
        return np.ones(size)
    arguments = (np.asarray(quantities[name], dtype=float) for name in needs(covariate))
    return np.broadcast_to(_COVARIATES[covariate.partition("@")[0]].function(*arguments), size)


def typical_of_class(quantity: str, values: np.ndarray) -> np.ndarray:
    """Replace each rake or depth by the typical value of its class, of which there are three.

    Covariates depend only on the class, so ruptures of one class can be evaluated together.
    """
    if quantity == "rake":
        at = {"rake": values}
        return 90 * (evaluate("reverse", at, len(values)) - evaluate("normal", at, len(values)))
    return np.select([values <= _SHALLOW, values <= _DEEP], [_SHALLOW, _DEEP], _DEEP + 1)


def is_path(covariate: str) -> bool:
    """Tell whether a covariate involves a distance, which makes its term a path term."""
    return bool({"rrup", "rjb"} & set(needs(covariate)))
