"""Site terms that a table holds apart from a model's terms.

With x the ln motion without the term, a realization that takes the profile p gives the ln motion

    y = x + mean_p(x) + sd_p(x) z + aleatory_sd_p(x) eta.

Its score z is a standard normal draw for each site and IMT, which all the regions of a job share.
eta is standard normal too, and differs from one earthquake to the next.

Terms that do not depend on x are *linear*. They shift a rupture's median and add to its phi, on
every route. The others act on whole hazard curves: see `hazard.soil`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import h5py
import numpy as np

from oq_nonergodic.tables.layouts.datasets import Dataset, datasets_of, read_all
from oq_nonergodic.tables.layouts.interface import Addends, Located, Sigmas
from oq_nonergodic.tables.response.site_response import SiteResponse

_AXES = {
    **dict.fromkeys(("ln_levels", "mean", "sd", "aleatory_sd"), "profile, imt, curve, level"),
    "curve_of_site": "site",
    "profile": "realization",
    "scores": "imt, site, realization",
}


@dataclass(frozen=True)
class DrawnSiteTerms:
    """A table's own site terms and their draws, as found in `Table.site_terms`.

    Attributes
    ----------
    ln_levels, mean, sd, aleatory_sd : ndarray
        With axes (profile, IMT, curve, level), in ln units. The last three are linear between the
        rising ``ln_levels`` of x, and constant beyond them. Linear terms have one level.
    curve_of_site : ndarray
        The position of each site's curve. Sites with the same terms share one.
    profile : ndarray
        The profile that each realization takes.
    scores : ndarray
        z, with axes (IMT, site, realization).
    fills_sigma : bool
        Whether the site's response is unknown. ``sd`` is then 1, and each rupture multiplies it by
        sqrt(sigma_b^2 - sigma^2): what the table's sigma leaves of its backbone's.
    """

    ln_levels: np.ndarray
    mean: np.ndarray
    sd: np.ndarray
    aleatory_sd: np.ndarray
    curve_of_site: np.ndarray
    profile: np.ndarray
    scores: np.ndarray
    fills_sigma: bool = False

    @classmethod
    def linear(cls, mean: np.ndarray, sd: np.ndarray, scores: np.ndarray) -> "DrawnSiteTerms":
        """Return the terms of one profile, from a ``mean`` and an ``sd`` with axes (IMT, site)."""
        mean, sd = mean[None, ..., None], sd[None, ..., None]
        _, sites, realizations = scores.shape
        own_curves, one_profile = np.arange(sites), np.zeros(realizations, int)
        return cls(0 * mean, mean, sd, 0 * sd, own_curves, one_profile, scores.astype(np.float32))

    @property
    def is_nonlinear(self) -> bool:
        """Whether the terms depend on the level of shaking."""
        return self.mean.shape[-1] > 1

    @property
    def adds_to_sigma(self) -> bool:
        """Whether they add to each rupture's phi. Nonlinear terms leave that to the convolution."""
        return not self.is_nonlinear and bool(self.aleatory_sd.any())

    def at(self, imt: int, site: int, ln_motion: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return mean + sd z and the aleatory sd at some x, each with axes (realization, x)."""
        mean, sd, aleatory = self.by_profile(imt, site, ln_motion)[:, self.profile]
        return mean + sd * self.scores[imt, site, :, None], aleatory

    def by_profile(self, imt: int, site: int, ln_motion: np.ndarray) -> np.ndarray:
        """Return the mean, the sd and the aleatory sd at some x, with axes (3, profile, x)."""
        curve = self.curve_of_site[site]
        return np.array(
            [
                [
                    np.interp(ln_motion, levels[imt, curve], own[imt, curve])
                    for levels, own in zip(self.ln_levels, values, strict=True)
                ]
                for values in (self.mean, self.sd, self.aleatory_sd)
            ]
        )

    @cached_property
    def weak_motion(self) -> np.ndarray:
        """The terms at their lowest level, with axes (IMT, site, realization)."""
        mean, sd = (
            np.moveaxis(values[..., 0].astype(np.float32)[self.profile], 0, -1)
            for values in (self.mean, self.sd)
        )
        return mean[:, self.curve_of_site] + sd[:, self.curve_of_site] * self.scores

    def linear_mean(self, weights: np.ndarray) -> np.ndarray:
        """Return their mean in a look-up, by (IMT, site). ``weights`` are the realizations'."""
        by_profile = np.bincount(self.profile, weights, len(self.mean)) * (not self.is_nonlinear)
        return np.tensordot(by_profile, self.mean[..., 0], 1)[:, self.curve_of_site]

    def added_to(self, addends: Addends, ruptures: Located, weights: np.ndarray) -> Addends:
        """Add linear terms to ruptures' adjustments. Those of nonlinear terms stay on rock."""
        if self.is_nonlinear:
            return addends
        mean = self.linear_mean(weights).astype(np.float32)[..., None]
        added = SiteResponse(mean[..., None], self.weak_motion - mean).added_to(addends, ruptures)
        return added._replace(unscaled=0) if self.fills_sigma else added

    def with_aleatory_sd(
        self, sigmas: Sigmas, imts: Sequence[int], site: np.ndarray, by_profile: np.ndarray
    ) -> Sigmas:
        """Add to sigma and phi the aleatory variance of the profiles, with these weights."""
        if not self.adds_to_sigma:
            return sigmas
        variance = np.tensordot(by_profile, self.aleatory_sd[..., 0][:, imts] ** 2, 1)
        (sigma, tau, phi), added = sigmas, variance[:, self.curve_of_site[site]]
        return np.sqrt(sigma**2 + added), tau, np.sqrt(phi**2 + added)

    def fits(self, imt_count: int, site_count: int, realizations: int) -> bool:
        """Tell whether its values are possible, and fit a table of that size."""
        curves = self.ln_levels, self.mean, self.sd, self.aleatory_sd
        profiles, imts, curve_count, _ = self.mean.shape
        return bool(
            len({one.shape for one in curves}) == 1
            and imts == imt_count
            and self.scores.shape == (imt_count, site_count, realizations)
            and (self.profile.shape, self.curve_of_site.shape) == ((realizations,), (site_count,))
            and np.isin(self.profile, range(profiles)).all()
            and np.isin(self.curve_of_site, range(curve_count)).all()
            and (np.diff(self.ln_levels) > 0).all()
            and min(self.sd.min(), self.aleatory_sd.min()) >= 0
        )

    def datasets(self) -> dict[str, Dataset]:
        """Return its arrays, by their names in the file."""
        return datasets_of(self, "site_terms", _AXES)

    def settings(self) -> dict[str, Any]:
        """Return its entry in the file's description."""
        return {"site_terms": {"fills_sigma": self.fills_sigma}}

    @classmethod
    def read(cls, file: h5py.File, description: dict[str, Any]) -> "DrawnSiteTerms | None":
        """Read them from an open table, if it has any."""
        if "site_terms" not in description:
            return None
        return cls(**read_all(file["site_terms"], _AXES), **description["site_terms"])
