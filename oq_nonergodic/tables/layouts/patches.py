"""The patches layout, which holds terms that vary with the source, the site and the magnitude.

A draw for every node, site and magnitude would not fit in a file. So the adjustment is split into
its posterior mean and each realization's deviation from that, and neighbouring nodes share one
value in *patches* that grow with their distance from the site. The means have finer patches.
Nothing is interpolated in space, because averaging neighbouring draws would lose variance.

With h_k the weights of a rupture's magnitude at the knots, the mean and a deviation are each

    sum of h_k (at_knot_k + spreading_k x + attenuation_k Rrup / 100 km),

where x is the model's covariate of geometric spreading.
"""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import h5py
import numba
import numpy as np
import pandas as pd

from oq_nonergodic.interpolation import Stencil, brackets
from oq_nonergodic.model import covariates
from oq_nonergodic.model.magnitudes import KNOTS, knot_weights
from oq_nonergodic.model.terms import FAR_SPREADING
from oq_nonergodic.spectra.converter import Converter
from oq_nonergodic.tables.grid import Grid
from oq_nonergodic.tables.layouts.datasets import Dataset, datasets_of, read_present
from oq_nonergodic.tables.layouts.interface import SHAPE, Addends, Located, TableAxes
from oq_nonergodic.tables.layouts.terms import SampledTerms
from oq_nonergodic.tables.sites import Sites

#: A path term's coefficients are its values at some magnitude knots, and last its attenuation.
ATTENUATION = -1
#: The covariates of spreading: that of the first models of paths, and today's.
SPREADINGS = "spreading@rrup", FAR_SPREADING
_LARGEST_BYTE = 127
#: The arrays that a file holds as bytes, in multiples of a unit of their own.
_IN_BYTES = "path", "source", "spreading"
_DATASETS = {
    "patch": "node",
    "source_point": "site, patch",
    "path": "band, site, patch, channel, realization",
    "source": "band, point, knot, realization",
    "site": "band, site, knot, realization",
    "common": "band, knot, realization",
    "spreading": "band, point, knot, realization",
    "site_spreading": "band, site, knot, realization",
    "anelastic": "band, site, knot, realization",
    "shift": "band, site, realization",
    "mean_patch": "node",
    "mean_point": "site, mean patch",
    "means": "band, backbone, site, mean patch, channel",
    "level_means": "band, backbone, site, knot",
    "spreading_means": "band, backbone, mean point, knot",
    "site_spreading_means": "band, backbone, site, knot",
    "anelastic_means": "band, backbone, site, knot",
    "path_means": "band, backbone, site, mean patch, channel",
    "site_means": "band, backbone, site, knot",
}


def _in_bytes(values: np.ndarray) -> tuple[np.ndarray, float]:
    """Round values with axes (IMT, place, ...) to 255 steps, and return those and their unit."""
    unit = max(values.max(), -values.min(), 1e-6) / _LARGEST_BYTE
    steps, places = np.empty(values.shape, np.int8), max(1, 200_000 // values[0, 0].size)
    for imt, start in itertools.product(range(len(values)), range(0, values.shape[1], places)):
        steps[imt, start : start + places] = np.rint(values[imt, start : start + places] / unit)
    return steps, float(unit)


@numba.njit(cache=True, nogil=True)
def _sum_means(
    terms: np.ndarray,
    pair: np.ndarray,
    knots: np.ndarray,
    weights: np.ndarray,
    ray_length: np.ndarray,
    spreading: np.ndarray,
) -> np.ndarray:
    """Return the sum above, with axes (backbone, rupture), from each ``pair``'s ``terms``."""
    means = np.zeros((terms.shape[1], len(pair)), np.float32)
    for backbone in range(len(means)):
        for row, own in enumerate(pair):
            for side in range(knots.shape[1]):
                knot = knots[row, side]
                means[backbone, row] += weights[row, side] * (
                    terms[0, backbone, own, knot]
                    + terms[1, backbone, own, knot] * ray_length[row]
                    + terms[2, backbone, own, knot] * spreading[row]
                )
    return means


@dataclass(frozen=True, kw_only=True)
class PatchSamples(SampledTerms):
    """The posterior means, and each realization's deviations from them, in ln units.

    ``patch`` and ``mean_patch`` give the patch of each node in a site's ``grid``. The deviations
    are summed by what they vary with:

    - ``path``: (IMT, site, patch, coefficient, realization)
    - ``source`` and ``spreading``: (IMT, point, knot, realization), where ``source_point`` has the
      point of each site and patch
    - ``site`` and ``site_spreading``: (IMT, site, knot, realization)
    - ``common``: (IMT, knot, realization)

    The first three are in multiples of ``path_unit``, ``source_unit`` and ``spreading_unit``. Terms
    of a place may have one value from M 6 up. Then ``path``, ``source`` and ``means`` end at that
    knot, which also serves the later ones.

    Each of the ``backbones`` has its own means, and the first is the table's:

    - ``means``: (IMT, backbone, site, mean patch, coefficient)
    - ``level_means``: (IMT, backbone, site, knot), of the site terms and the constants. Before
      format 9, those are in ``means``
    - ``spreading_means``: (IMT, backbone, point, knot), likewise with ``mean_point``
    - ``site_spreading_means``: (IMT, backbone, site, knot)

    Where the constants fade with magnitude, the region's attenuation is held apart from the paths':
    in ``anelastic``, with the axes of ``site``, and in ``anelastic_means``.

    A table of few sites also has the parts of the means that are the path's and the site's:
    ``path_means``, with the axes of ``means``, and ``site_means``, with those of ``level_means``.
    """

    patch: np.ndarray
    source_point: np.ndarray
    path: np.ndarray
    source: np.ndarray
    site: np.ndarray
    spreading: np.ndarray
    site_spreading: np.ndarray
    mean_patch: np.ndarray
    mean_point: np.ndarray
    backbones: tuple[str, ...]
    means: np.ndarray
    spreading_means: np.ndarray
    site_spreading_means: np.ndarray
    path_unit: float = 1.0
    source_unit: float = 1.0
    spreading_unit: float = 1.0
    level_means: np.ndarray | None = None
    path_means: np.ndarray | None = None
    site_means: np.ndarray | None = None
    anelastic: np.ndarray | None = None
    anelastic_means: np.ndarray | None = None
    spreading_covariate: str = SPREADINGS[0]

    NAME: ClassVar = "patches"
    DRAWN: ClassVar = (
        "path",
        "source",
        "site",
        "common",
        "spreading",
        "site_spreading",
        "anelastic",
    )
    FIXED: ClassVar = (
        "means",
        "level_means",
        "spreading_means",
        "site_spreading_means",
        "path_means",
        "site_means",
        "anelastic_means",
    )

    @property
    def drawn(self) -> dict[str, np.ndarray]:
        """Those of the `DRAWN` arrays that it has."""
        return {name: one for name in self.DRAWN if (one := getattr(self, name)) is not None}

    @property
    def _held_knot(self) -> np.ndarray:
        """The knot at which ``path``, ``source`` and ``means`` hold each of the `KNOTS`."""
        return np.minimum(np.arange(len(KNOTS)), self.source.shape[2] - 1)

    def distance_covariates(self, rrup: np.ndarray) -> np.ndarray:
        """Return what the attenuation and the spreading multiply, with axes (2, rupture)."""
        names, at = (covariates.RAY_LENGTH, self.spreading_covariate), {"rrup": rrup}
        return np.array([covariates.evaluate(name, at, len(rrup)) for name in names], np.float32)

    def look_up(self, ruptures: Located) -> Addends:
        """A rupture reads its patch's value, spreading and attenuation, at two knots."""
        site, node = ruptures.site, ruptures.pairs.node[:, 0] % self.grid.nodes
        mag, rrup = ruptures.quantity("mag"), ruptures.quantity("rrup")
        patches = self.source_point.shape[1]
        pair, used = pd.factorize(site * patches + self.patch[node])
        knots = brackets(KNOTS, mag)
        first, count = knots.node.min(), np.ptp(knots.node) + 1
        ray_length, spreading = self.distance_covariates(rrup)[..., None]
        knot, weight = knots.node - first, knots.weight
        along_ray = (knot, weight) if self.anelastic is not None else (0 * knot[:, :1], 1)
        in_pair = Stencil(
            np.hstack([knot, count + knot, 2 * count + along_ray[0]]),
            np.hstack([weight, spreading * weight, ray_length * along_ray[1]]),
        )
        where = used // patches, used % patches, slice(first, first + count)
        values = [np.concatenate(self.deviations(imt, *where), axis=1) for imt in ruptures.imts]
        entries = Stencil.of_one(pair).product(in_pair, values[0].shape[1])
        means = [self.means_at(imt, site, node, mag, rrup) for imt in ruptures.imts]
        return Addends(entries, np.array(values), np.stack(means, axis=1), are_deviations=True)

    @property
    def has_centred_draws(self) -> bool:
        return True

    @property
    def corrected_backbones(self) -> tuple[str, ...]:
        return self.backbones

    @property
    def has_component_means(self) -> bool:
        return self.site_means is not None

    def packed(self) -> Self:
        """Round the large arrays of deviations to 255 steps, and the means to 11 bits."""
        rounded: dict[str, Any] = {
            name: np.ascontiguousarray(getattr(self, name), dtype=np.float16)
            for name in self.FIXED
            if getattr(self, name) is not None
        }
        rounded |= {
            name: np.ascontiguousarray(one)
            for name, one in self.drawn.items()
            if name not in _IN_BYTES
        }
        for name in _IN_BYTES:
            rounded[name], rounded[f"{name}_unit"] = _in_bytes(getattr(self, name))
        return replace(self, **rounded)

    def only(self, component: str) -> Self:
        """Without ``site_means``, only the deviations are the component's: the means stay whole."""
        of_path = "path", "spreading", "site_spreading", "anelastic"
        own, arrays = of_path if component == "path" else ("site",), self.drawn
        dropped = {name: one for name, one in arrays.items() if name not in own}
        dropped["shift"] = self.shift
        zeros: dict[str, Any] = {
            name: np.broadcast_to(np.float32(0), one.shape) for name, one in dropped.items()
        }
        return replace(self, **zeros, **self._means_of(component))

    def _means_of(self, component: str) -> dict[str, Any]:
        if self.site_means is None:
            return {}
        if component == "path":
            return {"means": self.path_means, "level_means": None}
        means = {"means": np.zeros_like(self.means), "level_means": self.site_means}
        names = "spreading_means", "site_spreading_means", "anelastic_means"
        slopes = {name: one for name in names if (one := getattr(self, name)) is not None}
        return means | {name: np.zeros_like(one) for name, one in slopes.items()}

    def deviations(
        self, imt: int, site: np.ndarray, patch: np.ndarray, knots: slice = slice(None)
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return at_knot, spreading and attenuation of the deviations, for pairs of site and patch.

        They have axes (pair, one of the ``knots``, realization), and the last has a single knot
        unless it depends on magnitude.
        """
        unit, point = np.float32(self.path_unit), self.source_point[site, patch]
        held = self._held_knot[knots]
        at_knots = unit * self.path[imt, site[:, None], patch[:, None], held]
        at_knots += self.source[imt, point[:, None], held] * np.float32(self.source_unit)
        at_knots += self.site[imt, site, knots]
        at_knots += self.common[imt, knots]
        at_knots += self.shift[imt, site, None]
        spreading = np.float32(self.spreading_unit) * self.spreading[imt, point, knots].astype(
            np.float32
        )
        spreading += self.site_spreading[imt, site, knots]
        attenuation = unit * self.path[imt, site, patch, ATTENUATION, None]
        if self.anelastic is not None:
            attenuation = attenuation + self.anelastic[imt, site, knots]
        return at_knots, spreading, attenuation

    def deviations_at(
        self, imt: int, site: np.ndarray, node: np.ndarray, mag: np.ndarray, rrup: np.ndarray
    ) -> np.ndarray:
        """Return the deviations of pairs of site and node: (pair, each magnitude, realization)."""
        at_knots, slopes, attenuation = self.deviations(imt, site, self.patch[node])
        ray_length, spreading = self.distance_covariates(rrup)[:, :, None, None]
        at_knots += spreading * slopes + ray_length * attenuation
        return knot_weights(mag).astype(np.float32) @ at_knots

    def means_at(
        self, imt: int, site: np.ndarray, node: np.ndarray, mag: np.ndarray, rrup: np.ndarray
    ) -> np.ndarray:
        """Return the means of ruptures, with axes (backbone, rupture)."""
        count = self.mean_point.shape[1]
        pair, used = pd.factorize(site.astype(int) * count + self.mean_patch[node])
        coefficients = self._mean_coefficients(imt, used // count, used % count)
        return _sum_means(
            coefficients, pair, *brackets(KNOTS, mag), *self.distance_covariates(rrup)
        )

    def _mean_coefficients(self, imt: int, site: np.ndarray, patch: np.ndarray) -> np.ndarray:
        """Return at_knot, attenuation and spreading, with axes (3, backbone, pair, knot)."""
        own, point = (
            self.means[imt][:, site, patch].astype(np.float32),
            self.mean_point[site, patch],
        )
        terms = np.empty((3, *own.shape[:2], len(KNOTS)), np.float32)
        terms[0], terms[1] = own[..., self._held_knot], own[..., ATTENUATION, None]
        terms[2] = self.spreading_means[imt][:, point]
        by_site = self.level_means, self.anelastic_means, self.site_spreading_means
        for term, of_site in zip(terms, by_site, strict=True):
            if of_site is not None:
                term += of_site[imt][:, site]
        return terms

    def spectra(
        self, site: np.ndarray, node: np.ndarray, ruptures: Mapping[str, Any], mags: np.ndarray
    ) -> np.ndarray:
        imts = range(len(self.site))
        return np.array([self.deviations_at(i, site, node, mags, ruptures["rrup"]) for i in imts])

    def mean_spectra(
        self, site: np.ndarray, node: np.ndarray, ruptures: Mapping[str, Any], mags: np.ndarray
    ) -> np.ndarray:
        """Return the means of the table's own backbone, with axes (IMT, pair, magnitude)."""
        means = np.empty((len(self.site), len(site), len(mags)))
        for imt, column in np.ndindex(len(means), len(mags)):
            mag = np.full(len(site), mags[column])
            means[imt, :, column] = self.means_at(imt, site, node, mag, ruptures["rrup"])[0]
        return means

    @property
    def spectra_need(self) -> set[str]:
        return {"rrup"}

    def _own_axes(self) -> dict[str, Any]:
        """Beyond the outer knots the model itself is constant, so any magnitude is allowed."""
        names = covariates.ONE, covariates.RAY_LENGTH, self.spreading_covariate
        return {"covariates": names, "magnitudes": KNOTS, "clamp_magnitudes": True}

    def describe(self) -> str:
        return f"{self.path.shape[2]:,} patches"

    def datasets(self) -> dict[str, Dataset]:
        return datasets_of(self, "patches", _DATASETS)

    def settings(self) -> dict[str, Any]:
        own = {"backbones": self.backbones, "path_unit": self.path_unit}
        units = {"source_unit": self.source_unit, "spreading_unit": self.spreading_unit}
        own |= {name: unit for name, unit in units.items() if unit != 1}
        if self.spreading_covariate != SPREADINGS[0]:
            own["spreading"] = self.spreading_covariate
        return {self.NAME: own}

    def checks(self, axes: TableAxes) -> dict[str, bool]:
        imts, sites, patches, coefficients, realizations = self.path.shape
        pointers = (
            (self.patch, (axes.grid.nodes,), patches),
            (self.mean_patch, (axes.grid.nodes,), self.means.shape[3]),
            (self.source_point, (sites, patches), self.source.shape[1]),
            (self.mean_point, self.means.shape[2:4], self.spreading_means.shape[2]),
        )
        fits = (
            (sites, realizations) == (axes.sites, axes.realizations)
            and coefficients == self.means.shape[4] == self.source.shape[2] + 1
            and coefficients - 1
            in ((len(KNOTS),) if self.level_means is None else range(1, len(KNOTS) + 1))
            and (self.converter is not None or imts == axes.imts)
            and self.spreading_covariate in SPREADINGS
            and (self.anelastic is None) == (self.anelastic_means is None)
            and self.means.shape[:3] == (imts, len(self.backbones), sites)
            and all(to.shape == size and 0 <= to.min() <= to.max() < n for to, size, n in pointers)
        )
        return {SHAPE: fits}

    @classmethod
    def read(
        cls,
        file: h5py.File,
        settings: dict[str, Any],
        grid: Grid,
        sites: Sites,
        converter: Converter | None,
    ) -> Self:
        return cls(
            grid=grid,
            sites=sites,
            backbones=tuple(settings["backbones"]),
            path_unit=settings["path_unit"],
            source_unit=settings.get("source_unit", 1.0),
            spreading_unit=settings.get("spreading_unit", 1.0),
            spreading_covariate=settings.get("spreading", SPREADINGS[0]),
            converter=converter,
            **read_present(file["patches"], _DATASETS),
        )
