"""The prior of a model of paths on its sigma at large magnitudes.

Few large earthquakes repeat a path, so the records hardly tell how their scatter divides between
sigma and the path terms, and alone they leave too little in sigma. So ln sigma from M 6 is normal
about the published value. That is the mean of Lavrentiadis and Abrahamson's two for California.
Those are crustal. A subduction class takes the same median, and twice the sd.
"""

import numpy as np

from oq_nonergodic import imts
from oq_nonergodic.model.classes import CRUSTAL, prefixed
from oq_nonergodic.model.terms import PHI, Hyperparameters, Structure
from oq_nonergodic.spectra import aleatory

#: The sd of ln sigma: about the uncertainty that site studies give to a single-station sigma.
LOG_SD = 0.1
#: The periods in s at which both are published. Beyond them the end values hold.
_SHORTEST, _LONGEST = 0.01, 5.0


def published_sigma(imt: str) -> float | None:
    """Return the published sigma at large magnitudes. PGV takes that of 1 s; others have none."""
    if not (imts.is_response(imt) or imt == "PGV"):
        return None
    period = np.clip([imts.period(imt)], _SHORTEST, _LONGEST)
    each = [np.hypot(*aleatory.published(name, period)) for name in aleatory.PUBLISHED.values()]
    return float(np.mean(each, axis=0)[0, -1])


def log_sd_of(tectonic_class: str) -> float:
    """Return the prior's sd of ln sigma, in one class of a model or in a model without classes."""
    return LOG_SD if tectonic_class in ("", CRUSTAL) else 2 * LOG_SD


def ln_large_sigma(
    structure: Structure, values: Hyperparameters, names: list[str], prefix: str = ""
) -> tuple[float, np.ndarray]:
    """Return ln sigma from M 6, and its slopes by the logarithms of some hyperparameters.

    Sigma^2 is the sum of (sd ratio)^2 over the aleatory terms and the remainder. So the slope by an
    sd or a ratio is the share of sigma^2 that it multiplies. ``prefix`` is the tectonic class's.
    """
    parts = [(term.sd, term.taper) for term in structure.terms if not term.repeatable]
    factors = [
        (prefixed(prefix, sd), prefixed(prefix, f"{taper}_ratio"))
        for sd, taper in [*parts, (PHI, PHI)]
    ]
    variances = np.array([(values[sd] * values.get(ratio, 1.0)) ** 2 for sd, ratio in factors])
    multiplies = np.array([[name in pair for pair in factors] for name in names])
    return float(np.log(variances.sum()) / 2), multiplies @ variances / variances.sum()
