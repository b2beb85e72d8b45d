"""The ergodic models that a table needs, checked against the engine."""

import logging
from collections.abc import Sequence

import numpy as np

from oq_nonergodic import imts
from oq_nonergodic.building.plan import Backbone
from oq_nonergodic.engine import backbone as backbones
from oq_nonergodic.errors import InputError
from oq_nonergodic.model import french
from oq_nonergodic.spectra.converter import ErgodicSpectrum

_SPECTRUM_ALIASES = {"BA18": "BaylessAbrahamson2018"}
#: Site parameters that have no typical value for a trial prediction.
_SITE_CLASSES = {"geology", "ec8", "ec8_p18", "siteclass"}
log = logging.getLogger(__name__)


def checked_backbone(text: str, names: Sequence[str], vs30: float) -> Backbone:
    """Return a backbone with its files, having seen it predict the IMTs."""
    if text == french.BACKBONE and all(imts.family(imt) == "EAS" for imt in names):
        for imt in names:  # no need to wait for the engine
            french.check_frequency(imts.frequency(imt))
        return Backbone(text, text, {})
    text, files = backbones.embed(text)
    gsim = backbones.instantiate(text, files)
    backbones.check_imts(gsim, names)
    if hasattr(gsim, "weights"):
        log.warning(
            "The table adjusts the averaged median of %s. In a tree of its own, the engine "
            "averages that GSIM's probabilities instead, which gives other curves.",
            type(gsim).__name__,
        )
    if not _SITE_CLASSES & backbones.requirements(gsim):
        trial = backbones.scenarios(gsim, np.array([6.0]), np.array([30.0]), np.array([vs30]))
        backbones.ln_medians(gsim, trial, names)
    return Backbone(backbones.name_of(text), text, files)


def _french_spectrum(
    frequencies: np.ndarray, mag: np.ndarray, rrup: np.ndarray, vs30: np.ndarray
) -> np.ndarray:
    ztor = backbones.typical_ztor(mag, rrup)
    return np.array([french.ln_median(hertz, mag, rrup, vs30, ztor) for hertz in frequencies])


def ergodic_spectrum(text: str) -> ErgodicSpectrum:
    """Return the ergodic EAS model that the adjustments ride on, by its GSIM or its alias."""
    text = _SPECTRUM_ALIASES.get(text.upper(), text)
    if text == french.BACKBONE:
        return _french_spectrum
    try:
        gsim = backbones.instantiate(text)
        backbones.check_imts(gsim, ["EAS(1)"])
    except InputError:
        raise InputError(
            f"Response spectra need an ergodic Fourier spectrum, and the engine has no EAS model "
            f"{text!r}. Borrow one with --spectral-shape BA18."
        ) from None

    def spectrum(
        frequencies: np.ndarray, mag: np.ndarray, rrup: np.ndarray, vs30: np.ndarray
    ) -> np.ndarray:
        names = [f"EAS({hertz:g})" for hertz in frequencies]
        return backbones.ln_medians(gsim, backbones.scenarios(gsim, mag, rrup, vs30), names)

    return spectrum
