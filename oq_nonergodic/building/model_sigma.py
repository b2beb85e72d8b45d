"""A model's own aleatory standard deviations, by IMT and magnitude, in ln units."""

import numpy as np

from oq_nonergodic.fitted.model import Model
from oq_nonergodic.model import magnitudes
from oq_nonergodic.tables.sigma import ANY_MAGNITUDE

#: Phi is a root sum of squares of tapered parts, and so is not linear in magnitude. Between these
#: magnitudes it is linear to within 0.002.
_TAPER_MAGNITUDES = np.arange(magnitudes.KNOTS[0], magnitudes.LARGE + 0.1, 0.25)


def sigma_magnitudes(model: Model) -> np.ndarray:
    """Return the magnitudes between which a model's sds may be interpolated linearly."""
    return _TAPER_MAGNITUDES if model.structure.tapers else ANY_MAGNITUDE


def site_specific_sds(model: Model, names: list[str], mag: np.ndarray) -> np.ndarray:
    """Return the site-specific term's prior sd, or zeros, with axes (IMT, magnitude)."""
    sds = np.zeros((len(names), len(mag)))
    for term in model.structure.terms:
        for row, imt in enumerate(names if term.site_specific else ()):
            values = model.fits[imt].values
            sds[row] += values[term.sd] * magnitudes.taper_at(term.taper, values, mag)
    return sds


def aleatory_sds(model: Model, names: list[str], mag: np.ndarray) -> np.ndarray:
    """Return tau and phi, with axes (2, IMT, magnitude)."""
    return np.array([model.fits[imt].tau_and_phi(mag) for imt in names]).swapaxes(0, 1)
