"""The user's own site terms, as they enter response spectra from Fourier terms."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from oq_nonergodic.interpolation import Stencil, brackets
from oq_nonergodic.spectra.converter import distance_brackets
from oq_nonergodic.tables.layouts.interface import Addends, Located

#: The effect of a Fourier site term on the response spectrum depends on the rupture's spectrum. So
#: its mean is stored at these magnitudes, and at the converter's distances.
MAGNITUDES = np.arange(2.0, 9.6, 0.5)


@dataclass(frozen=True)
class SiteResponse:
    """The user's ln site factors. Unlike the model's, they are not scaled to a backbone's sigma.

    ``mean`` has axes (IMT, site, distance, magnitude), of which the last two may have one value.
    ``deviations`` has axes (IMT, site, realization).
    """

    mean: np.ndarray
    deviations: np.ndarray

    def means_at(self, ruptures: Located) -> np.ndarray:
        """Return the means of ruptures, with axes (IMT, rupture)."""
        imts, site = ruptures.imts, ruptures.site
        if self.mean.shape[2:] == (1, 1):
            return self.mean[imts, :, 0, 0][:, site]
        return self._means(imts, site, ruptures.quantity("mag"), ruptures.quantity("rrup"))

    def mean_of(self, mag: float, rrup: float) -> np.ndarray:
        """Return the means for one magnitude and distance in km, with axes (IMT, site)."""
        imts, sites, *by_scenario = self.mean.shape
        if by_scenario == [1, 1]:
            return self.mean[:, :, 0, 0]
        return self._means(range(imts), np.arange(sites), np.full(sites, mag), np.full(sites, rrup))

    def _means(
        self, imts: Sequence[int], site: np.ndarray, mag: np.ndarray, rrup: np.ndarray
    ) -> np.ndarray:
        _, sites, _, magnitudes = self.mean.shape
        node, weight = distance_brackets(rrup).product(brackets(MAGNITUDES, mag), magnitudes)
        by_imt = (self.mean[imt].reshape(sites, -1)[site[:, None], node] for imt in imts)
        return np.array([np.einsum("pk,pk->p", values, weight) for values in by_imt])

    def added_to(self, addends: Addends, ruptures: Located) -> Addends:
        """Add the means, and give each rupture one more addend: its site's deviation."""
        imts, site, means = ruptures.imts, ruptures.site, self.means_at(ruptures)
        position, sites = pd.factorize(site)
        values = addends.values.reshape(len(imts), -1, addends.values.shape[-1])
        return addends._replace(
            entries=Stencil(
                np.column_stack([addends.entries.node, values.shape[1] + position]),
                np.column_stack([addends.entries.weight, np.ones(len(position))]),
            ),
            values=np.concatenate([values, self.deviations[np.ix_(imts, sites)]], axis=1),
            means=means[None] + (0 if addends.means is None else addends.means),
            unscaled=addends.unscaled + 1,
        )
