"""`--psa-residuals`: a constant shift and a sigma for response spectra from Fourier terms.

Both are fitted to what remains of recorded PSA's residuals, once the model's factor for each record
has been subtracted.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from oq_nonergodic.building.table_imts.response_spectra import converter_for, spaced_magnitudes
from oq_nonergodic.fitted.model import Model
from oq_nonergodic.fitted.prediction import mean_adjustments
from oq_nonergodic.interpolation import linear_weights
from oq_nonergodic.spectra import aleatory
from oq_nonergodic.spectra.aleatory import MixedEffects
from oq_nonergodic.spectra.converter import ErgodicSpectrum

#: The records' factors are interpolated between magnitudes that are at most this far apart.
_MAGNITUDE_STEP = 0.5


def record_factors(
    model: Model,
    spectrum: ErgodicSpectrum,
    frequencies: Sequence[str],
    records: pd.DataFrame,
    names: Sequence[str],
    correlated: bool = True,
) -> np.ndarray:
    """Return the ln factors of records' posterior mean spectra, with axes (IMT, record)."""
    mag, rrup, vs30 = (records[name].to_numpy() for name in ("mag", "rrup", "vs30"))
    magnitudes = spaced_magnitudes(mag.min(), mag.max() + 0.01, _MAGNITUDE_STEP)
    converter = converter_for(spectrum, frequencies, names, magnitudes, vs30)
    adjustments = mean_adjustments(model, records, frequencies, correlated)[:, :, None, None]
    by_magnitude = converter.factors(adjustments, np.maximum(rrup, 0.1), vs30)[..., 0]
    return np.einsum("ipm,pm->ip", by_magnitude, linear_weights(magnitudes, mag))


def fit_psa_residuals(
    model: Model,
    spectrum: ErgodicSpectrum,
    frequencies: Sequence[str],
    records: pd.DataFrame,
    residuals: pd.DataFrame,
    correlated: bool = True,
) -> dict[str, MixedEffects]:
    """Fit the constant shift and sigma to what the factors leave of PSA residuals, by IMT."""
    factors = record_factors(model, spectrum, frequencies, records, list(residuals), correlated)
    fits = {}
    for imt, remainder in (residuals - factors.T).items():
        used = records[remainder.notna()]
        fits[imt] = aleatory.fit_mixed_effects(
            remainder.dropna().to_numpy(), used["event_id"].to_numpy(), used["mag"].to_numpy()
        )
    return fits
