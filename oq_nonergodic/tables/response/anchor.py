"""Response spectra that keep their backbone's total variance, and with no data its median.

The Fourier model and the backbone were fitted to other data, so random vibration theory (RVT) alone
gives the response spectrum another variance than the backbone's. *Anchoring* takes only the shape
of the adjustments from RVT, and takes their size from the backbone. With m the posterior mean of
the Fourier adjustments and d a realization's deviation from that,

    factor = ln RVT(EAS exp(m)) - ln RVT(EAS) - added power + e (g' d) / sqrt(g' C g) + shift.

g holds the frequencies' shares of the oscillator's response, and C is the covariance of d where
there are no data. So far from any records the factor has a mean of 0 and an sd of e, at every
distance, and records narrow it in proportion. The backbone's variance is divided into the epistemic
e^2 and the aleatory a^2, in the same shares as the model's.

Any roughness in a Fourier spectrum raises the response spectrum. An empirical backbone already
includes the rise at an average site. So we subtract the *added power*: the rise that a site's
records are expected to cause, whatever they show.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from oq_nonergodic.interpolation import brackets, linear_weights
from oq_nonergodic.model import rays
from oq_nonergodic.spectra.converter import Converter, at_distances
from oq_nonergodic.tables.layouts.terms import SampledTerms

#: The hazard kernel is fastest with few distinct aleatory sds. So one that differs from the table's
#: own is rounded to this step. The branches take the rest of the variance, and the total is exact.
_SIGMA_STEP = 0.005
_VALUES_AT_ONCE = 4_000_000


@dataclass(frozen=True)
class Anchor:
    """The terms of the equation above. The Vs30 classes and the magnitudes are the converter's.

    - ``aleatory`` and ``epistemic``: a and e around the table's own backbone, with axes
      (IMT, Vs30 class, magnitude)
    - ``variance`` and ``cell_variance``: g' C g / e^2 is the first, plus the second times the sum
      of the squared km in the ray's cells, with axes (class, distance, magnitude, oscillator)
    - ``added_power``: (IMT, site, one of ``site_magnitudes``), linear between those
    - ``shift``: the same, and then the realization. It stratifies the realizations

    ``cell_size`` is that of the attenuation cells, in degrees. With ``sets_sigma`` the branches'
    sigma is a, and otherwise it is the user's own.
    """

    aleatory: np.ndarray
    epistemic: np.ndarray
    variance: np.ndarray
    cell_variance: np.ndarray
    shift: np.ndarray
    added_power: np.ndarray
    site_magnitudes: np.ndarray
    cell_size: float
    sets_sigma: bool

    def at_magnitudes(self, positions: list[int]) -> "Anchor":
        """Return the anchor for only some of the converter's magnitudes."""
        arrays = ("aleatory", "epistemic", "variance", "cell_variance")
        chosen: dict = {name: getattr(self, name)[:, :, positions] for name in arrays}
        return replace(self, **chosen)

    def divide(
        self,
        total: np.ndarray,
        converter: Converter,
        imts: Sequence[int],
        vs30_class: np.ndarray,
        mag: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Divide a backbone's ``total`` sigma into an aleatory and an epistemic part.

        The shares are those of the table's own backbone. Returns the aleatory sd, and the factor on
        the realizations' deviations, with axes (IMT, rupture) like ``total``. A backbone that has
        no sigma takes that of the table's own.
        """
        node, weight = brackets(converter.magnitudes, mag)

        def interpolated(values: np.ndarray) -> np.ndarray:
            by_imt = [values[imt][vs30_class[:, None], node] for imt in imts]
            return np.einsum("ipk,pk->ip", by_imt, weight)

        aleatory, epistemic = interpolated(self.aleatory), interpolated(self.epistemic)
        own_total = np.hypot(aleatory, epistemic)
        total = np.where(total > 0, total, own_total)
        scaled = aleatory * total / own_total
        rounded = np.rint(scaled / _SIGMA_STEP) * _SIGMA_STEP
        rounded = np.where(np.abs(scaled - aleatory) < _SIGMA_STEP / 2, aleatory, rounded)
        sigma = np.where((rounded > 0) & (rounded < total), rounded, scaled)
        return sigma, np.sqrt(total**2 - sigma**2) / np.maximum(epistemic, 1e-12)

    def factors(
        self,
        samples: SampledTerms,
        imts: list[int],
        magnitudes: list[int],
        pairs: tuple[np.ndarray, np.ndarray],
        ruptures: Mapping[str, np.ndarray],
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the means and deviations of pairs of site and node, at some of the magnitudes.

        They have axes (IMT, pair, magnitude), and the deviations then the realization.
        """
        assert samples.converter is not None
        converter = samples.converter.at_magnitudes(magnitudes).at_periods(imts)
        oscillators = samples.converter.oscillators_of(imts)
        variances = np.stack([self.variance, self.cell_variance], axis=-1)
        variances = variances[:, :, magnitudes][:, :, :, oscillators]
        (site, node), realizations = pairs, samples.shift.shape[-1]
        by_magnitude = linear_weights(self.site_magnitudes, converter.magnitudes).astype(np.float32)
        means = np.empty((len(imts), len(site), len(magnitudes)), dtype=np.float32)
        deviations = np.empty((*means.shape, realizations), dtype=np.float32)
        widest = max(len(oscillators), len(samples.shift))
        step = max(1, _VALUES_AT_ONCE // (widest * len(magnitudes) * realizations))
        for start in range(0, len(site), step):
            some = slice(start, start + step)
            theirs = {name: values[some] for name, values in ruptures.items()}
            scenarios = site[some], node[some], theirs
            means[:, some], weights = self._linearized(samples, converter, variances, *scenarios)
            fourier = samples.spectra(*scenarios, converter.magnitudes).transpose(1, 2, 0, 3)
            deviations[:, some] = (weights @ np.ascontiguousarray(fourier)).transpose(2, 0, 1, 3)
            position, sites = pd.factorize(site[some])
            shifts = by_magnitude @ self.shift[np.ix_(np.array(imts), sites)]
            deviations[:, some] += shifts[:, position]
        means -= (self.added_power[imts] @ by_magnitude.T)[:, site]
        return means, deviations

    def weights(
        self,
        samples: SampledTerms,
        site: np.ndarray,
        node: np.ndarray,
        ruptures: Mapping[str, np.ndarray],
    ) -> np.ndarray:
        """Return e g / sqrt(g' C g), with axes (pair, magnitude, IMT, frequency)."""
        assert samples.converter is not None
        variances = np.stack([self.variance, self.cell_variance], axis=-1)
        return self._linearized(samples, samples.converter, variances, site, node, ruptures)[1]

    def _linearized(
        self,
        samples: SampledTerms,
        converter: Converter,
        variances: np.ndarray,
        site: np.ndarray,
        node: np.ndarray,
        ruptures: Mapping[str, np.ndarray],
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the means, and the `weights` of the Fourier deviations."""
        sites, rrup = samples.sites, ruptures["rrup"]
        scenarios = site, node, ruptures, converter.magnitudes
        means, shares = converter.linearized(
            samples.mean_spectra(*scenarios), rrup, sites.vs30[site]
        )
        ends = samples.grid.position(site, node), (sites.lon[site], sites.lat[site])
        squares = rays.squared_lengths(*ends, rrup, self.cell_size).astype(np.float32)
        by_pair = at_distances(variances, converter.class_of(sites.vs30[site]), rrup)
        variance = by_pair[..., 0] + squares[:, None, None] * by_pair[..., 1]
        weights = converter.averaged(shares / np.sqrt(variance)[..., None], axis=2)
        return means, np.ascontiguousarray(weights)
