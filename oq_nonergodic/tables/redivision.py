"""Scaling a table's realizations, so that a user's sigma leaves the model's total variance alone.

With a_k a realization's adjustment as the table holds it, u_k the deviation of the user's own site
term within that, and mu the mean of a_k - u_k, a rupture takes

    mu + kappa (a_k - u_k - mu) + u_k.

`building.redivision` works out kappa.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from oq_nonergodic.interpolation import Stencil, brackets
from oq_nonergodic.tables.layouts.interface import Addends, Located


@dataclass(frozen=True)
class Redivision:
    """The factor kappa on the realizations' deviations from their mean.

    Attributes
    ----------
    magnitudes, distances : ndarray
        The square of kappa is linear between these moment magnitudes and these Rrup in km, and
        constant outside them.
    kappa : ndarray
        With axes (IMT, site or 1, magnitude, distance).
    site_deviations : ndarray or None
        Those of the user's own site terms, which are not scaled. They are in ln units, with axes
        (IMT, site, realization).
    """

    magnitudes: np.ndarray
    distances: np.ndarray
    kappa: np.ndarray
    site_deviations: np.ndarray | None = None

    def at(
        self, imts: list[int], site: np.ndarray, mag: np.ndarray, rrup: np.ndarray
    ) -> np.ndarray:
        """Return kappa, with axes (IMT, rupture)."""
        _, sites, magnitudes, distances = self.kappa.shape
        node, weight = (
            Stencil.of_one(site if sites > 1 else np.zeros_like(site))
            .product(brackets(self.magnitudes, mag), magnitudes)
            .product(brackets(self.distances, rrup), distances)
        )
        squares = (self.kappa[imt].ravel() ** 2 for imt in imts)
        return np.sqrt([np.einsum("ij,ij->i", one[node], weight) for one in squares])

    def applied_to(
        self, addends: Addends, ruptures: Located, weights: np.ndarray
    ) -> tuple[Addends, np.ndarray]:
        """Return the addends to scale, and kappa. ``weights`` are those of the realizations."""
        mag = ruptures.quantity("mag")
        rrup = ruptures.quantity("rrup") if len(self.distances) > 1 else np.zeros(len(mag))
        kappa = self.at(ruptures.imts, ruptures.site, mag, rrup)
        values = addends.values.reshape(len(kappa), -1, len(weights))
        addends = self._with_site_terms_apart(addends._replace(values=values), ruptures)
        if addends.are_deviations:
            return addends, kappa
        node, weight = (x[:, : x.shape[1] - addends.unscaled] for x in addends.entries)
        mean = np.array([np.einsum("ij,ij->i", x[node], weight) for x in addends.values @ weights])
        return addends._replace(means=((1 - kappa) * mean)[None]), kappa

    def _with_site_terms_apart(self, addends: Addends, ruptures: Located) -> Addends:
        """Give each rupture two more addends: -u_k, which is scaled, and u_k, which is not."""
        if self.site_deviations is None:
            return addends
        (node, weight), (position, sites) = addends.entries, pd.factorize(ruptures.site)
        own, ones = addends.values.shape[1] + position, np.ones(len(position))
        deviations = self.site_deviations[np.ix_(ruptures.imts, sites)]
        return addends._replace(
            entries=Stencil(
                np.column_stack([node, own, own]), np.column_stack([weight, -ones, ones])
            ),
            values=np.concatenate([addends.values, deviations], axis=1),
            unscaled=1,
        )

    def fits(self, imt_count: int, site_count: int, realizations: int) -> bool:
        """Tell whether its values are possible, and fit a table of that size."""
        nodes, own = (len(self.magnitudes), len(self.distances)), self.site_deviations
        return bool(
            self.kappa.shape in [(imt_count, sites, *nodes) for sites in (1, site_count)]
            and self.kappa.min() >= 0
            and (own is None or own.shape == (imt_count, site_count, realizations))
        )
