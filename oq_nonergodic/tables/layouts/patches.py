"""The patches layout, which holds terms that vary with the source, the site and the magnitude.

A draw for every node, site and magnitude would not fit in a file. So the adjustment is split into
its posterior mean and each realization's deviation from that, and neighbouring nodes share one
value in *patches* that grow with their distance from the site. The means have finer patches.
Nothing is interpolated in space, so no variance is lost.

With h_k the weights of a rupture's magnitude at the knots, either part is

    sum of h_k (at_knot_k + spreading_k ln(R / 40 km)) + attenuation Rrup / 100 km.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from oq_nonergodic.geometry import great_circle
from oq_nonergodic.interpolation import brackets
from oq_nonergodic.model import covariates
from oq_nonergodic.model.magnitudes import KNOTS, knot_weights
from oq_nonergodic.spectra.converter import Converter
from oq_nonergodic.tables.grid import Grid
from oq_nonergodic.tables.layouts.parts import reference_rupture
from oq_nonergodic.tables.sites import Sites

#: A path's coefficients are its values at the knots, and then its attenuation.
ATTENUATION = len(KNOTS)
SPREADING = "spreading@rrup"
_VALUES_AT_ONCE, _LARGEST_BYTE = 20_000_000, 127


@dataclass(frozen=True)
class PatchSamples:
    """Means and deviations. The IMTs are the table's, or with a ``converter`` frequencies of EAS.

    ``patch`` and ``mean_patch`` give the patch of each node in a site's ``grid``. The deviations
    are summed by what they vary with:

    - ``path``: (IMT, site, patch, coefficient, realization), in multiples of ``path_unit``
    - ``source`` and ``spreading``: (IMT, point, knot, realization), where ``source_point`` has the
      point of each site and patch
    - ``site`` and ``site_spreading``: (IMT, site, knot, realization)
    - ``common``: (IMT, knot, realization)
    - ``shift``: (IMT, site, realization), which stratifies the realizations

    Each of the ``backbones`` has its own means, and the first is the table's:

    - ``means``: (IMT, backbone, site, mean patch, coefficient)
    - ``spreading_means``: (IMT, backbone, point, knot), likewise with ``mean_point``
    - ``site_spreading_means``: (IMT, backbone, site, knot)

    A table of few sites also has the parts of ``means`` that are the path's and the site's:
    ``path_means``, with the same axes, and ``site_means``, with axes (IMT, backbone, site, knot).
    """

    grid: Grid
    sites: Sites
    patch: np.ndarray
    source_point: np.ndarray
    path: np.ndarray
    source: np.ndarray
    site: np.ndarray
    common: np.ndarray
    spreading: np.ndarray
    site_spreading: np.ndarray
    shift: np.ndarray
    mean_patch: np.ndarray
    mean_point: np.ndarray
    backbones: tuple[str, ...]
    means: np.ndarray
    spreading_means: np.ndarray
    site_spreading_means: np.ndarray
    path_unit: float = 1.0
    converter: Converter | None = None
    path_means: np.ndarray | None = None
    site_means: np.ndarray | None = None

    #: The arrays, other than ``shift``, that have an axis of realizations, and those that do not.
    DRAWN: ClassVar = ("path", "source", "site", "common", "spreading", "site_spreading")
    FIXED: ClassVar = (
        "means",
        "spreading_means",
        "site_spreading_means",
        "path_means",
        "site_means",
    )
    covariates: ClassVar = (covariates.ONE, covariates.RAY_LENGTH, SPREADING)
    converter_needs: ClassVar = frozenset({"rrup"})

    def packed(self) -> "PatchSamples":
        """Round the paths' deviations to 255 steps, and the other large arrays to 11 bits."""
        unit = max(self.path.max(), -self.path.min(), 1e-6) / _LARGEST_BYTE
        path = np.empty(self.path.shape, dtype=np.int8)
        for imt_and_site in np.ndindex(path.shape[:2]):
            path[imt_and_site] = np.rint(self.path[imt_and_site] / unit)
        halved: dict[str, Any] = {
            name: np.ascontiguousarray(getattr(self, name), dtype=np.float16)
            for name in ("source", "spreading", *self.FIXED)
            if getattr(self, name) is not None
        }
        return replace(self, path=path, path_unit=float(unit), **halved)

    def only(self, component: str) -> "PatchSamples":
        """Return the "path" or the "site" component alone, with its means if they are known."""
        kept = ("path", "spreading", "site_spreading") if component == "path" else ("site",)
        dropped = {name: getattr(self, name) for name in (*self.DRAWN, "shift") if name not in kept}
        zeros: dict[str, Any] = {
            name: np.broadcast_to(np.float32(0), one.shape) for name, one in dropped.items()
        }
        return replace(self, **zeros, **self._means_of(component))

    def _means_of(self, component: str) -> dict[str, Any]:
        if self.site_means is None:
            return {}
        if component == "path":
            return {"means": self.path_means}
        means = np.zeros_like(self.means)
        means[..., :ATTENUATION] = self.site_means[:, :, :, None]
        slopes = "spreading_means", "site_spreading_means"
        return {"means": means} | {name: np.zeros_like(getattr(self, name)) for name in slopes}

    def deviations(
        self, imt: int, site: np.ndarray, patch: np.ndarray, knots: slice = slice(ATTENUATION)
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return those of pairs of site and patch: at_knot, spreading and attenuation.

        They have axes (pair, one of the ``knots``, realization), and the last has no knots.
        """
        unit, point = np.float32(self.path_unit), self.source_point[site, patch]
        at_knots = unit * self.path[imt, site, patch, knots]
        at_knots += self.source[imt, point, knots]
        at_knots += self.site[imt, site, knots]
        at_knots += self.common[imt, knots]
        at_knots += self.shift[imt, site, None]
        spreading = self.spreading[imt, point, knots] + self.site_spreading[imt, site, knots]
        return at_knots, spreading, unit * self.path[imt, site, patch, ATTENUATION]

    def deviations_at(
        self, imt: int, site: np.ndarray, node: np.ndarray, mag: np.ndarray, rrup: np.ndarray
    ) -> np.ndarray:
        """Return those of pairs at their Rrup, with axes (pair, each magnitude, realization)."""
        at_knots, slopes, attenuation = self.deviations(imt, site, self.patch[node])
        ray_length, spreading = distance_covariates(rrup)[:, :, None, None]
        at_knots += spreading * slopes
        return knot_weights(mag).astype(np.float32) @ at_knots + ray_length * attenuation[:, None]

    def means_at(
        self, imt: int, site: np.ndarray, node: np.ndarray, mag: np.ndarray, rrup: np.ndarray
    ) -> np.ndarray:
        """Return the means of ruptures, with axes (backbone, rupture)."""
        (knots, weights), patch = brackets(KNOTS, mag), self.mean_patch[node]
        ray_length, spreading = distance_covariates(rrup)
        means, point = self.means[imt], self.mean_point[site, patch]
        total = ray_length * means[:, site, patch, ATTENUATION]
        for knot, weight in zip(knots.T, weights.T, strict=True):
            at_source = self.spreading_means[imt][:, point, knot].astype(np.float32)
            slope = at_source + self.site_spreading_means[imt][:, site, knot]
            total += weight * (means[:, site, patch, knot] + spreading * slope)
        return total

    def at(
        self,
        imts: list[int],
        site: np.ndarray,
        node: np.ndarray,
        ruptures: Mapping[str, np.ndarray] | None = None,
    ) -> np.ndarray:
        """Return the converter's factors, with axes (table's IMT, pair, magnitude, realization).

        Without ``ruptures``, each pair has the Rrup of the reference rupture at its node.
        """
        assert self.converter is not None
        converter, sites = self.converter.at_periods(imts), self.sites
        epicentral = great_circle(*self.grid.position(site, node), sites.lon[site], sites.lat[site])
        rrup = (ruptures or reference_rupture(epicentral, np.nan))["rrup"]
        step, factors = (
            max(1, _VALUES_AT_ONCE // (self.common.size * len(converter.magnitudes))),
            [],
        )
        for start in range(0, len(site), step):
            some = slice(start, start + step)
            scenarios = site[some], node[some], {"rrup": rrup[some]}, converter.magnitudes
            fourier = self.spectra(*scenarios)
            fourier += self.mean_spectra(*scenarios)[..., None]
            factors.append(converter.factors(fourier, rrup[some], sites.vs30[site[some]]))
        return np.concatenate(factors, axis=1)

    def spectra(
        self, site: np.ndarray, node: np.ndarray, ruptures: Mapping[str, Any], mags: np.ndarray
    ) -> np.ndarray:
        """Return the deviations at every IMT, with axes (IMT, pair, magnitude, realization)."""
        imts = range(len(self.site))
        return np.array([self.deviations_at(i, site, node, mags, ruptures["rrup"]) for i in imts])

    def mean_spectra(
        self, site: np.ndarray, node: np.ndarray, ruptures: Mapping[str, Any], mags: np.ndarray
    ) -> np.ndarray:
        """Likewise return the first backbone's means, without an axis of realizations."""
        means = np.empty((len(self.site), len(site), len(mags)))
        for imt, column in np.ndindex(len(means), len(mags)):
            mag = np.full(len(site), mags[column])
            means[imt, :, column] = self.means_at(imt, site, node, mag, ruptures["rrup"])[0]
        return means


def distance_covariates(rrup: np.ndarray) -> np.ndarray:
    """Return what the attenuation and the spreading multiply, with axes (2, rupture)."""
    names = covariates.RAY_LENGTH, SPREADING
    return np.array([covariates.evaluate(n, {"rrup": rrup}, len(rrup)) for n in names], np.float32)
