"""Response spectra from Fourier terms, as a layout that wraps the layout of those terms.

Random vibration theory (RVT) is not linear, so it cannot be applied term by term when the table is
built. A look-up applies it, to only the scenarios and magnitudes that its ruptures need.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import h5py
import numpy as np
import pandas as pd

from oq_nonergodic.interpolation import Stencil, brackets, linear_weights
from oq_nonergodic.model import covariates
from oq_nonergodic.spectra.converter import DISTANCES, Converter
from oq_nonergodic.tables.layouts.datasets import Dataset, datasets_of, read_all, read_present
from oq_nonergodic.tables.layouts.interface import (
    Addends,
    Layout,
    Located,
    Sigmas,
    TableAxes,
    renumbered,
)
from oq_nonergodic.tables.layouts.terms import VALUES_AT_ONCE, SampledTerms
from oq_nonergodic.tables.response.anchor import Anchor
from oq_nonergodic.tables.response.site_response import SiteResponse

#: The name of the check on a table's anchor and site response.
FITS_THE_TERMS = "the anchor or the site response"
#: Response spectra are formed at these distances in km, and are linear between them.
_DISTANCE_KNOTS = np.r_[0.0, 2.0, DISTANCES[DISTANCES < 70], np.arange(75, 3000, 15)]
_CONVERTER = {
    "vs30": "class",
    "magnitudes": "magnitude",
    "weights": "class, distance, magnitude, band, order, oscillator",
    "offset": "oscillator",
    "averaging": "imt, oscillator",
}
_ANCHOR = {
    "aleatory": "imt, class, magnitude",
    "epistemic": "imt, class, magnitude",
    "variance": "class, distance, magnitude, oscillator",
    "cell_variance": "class, distance, magnitude, oscillator",
    "shift": "imt, site, site magnitude, realization",
    "added_power": "imt, site, site magnitude",
    "site_magnitudes": "site magnitude",
}
_SITE_RESPONSE = {"mean": "imt, site, distance, magnitude", "deviations": "imt, site, realization"}


def _axis_of(name: str, ruptures: Located) -> tuple[np.ndarray, Stencil]:
    """Return a quantity's values at which spectra are formed, and the ruptures' weights on them."""
    values = ruptures.quantity(name)
    if name in ("rrup", "rjb"):
        return _DISTANCE_KNOTS, brackets(_DISTANCE_KNOTS, values)
    index, classes = pd.factorize(covariates.typical_of_class(name, values))
    return classes, Stencil.of_one(index)


@dataclass(frozen=True)
class ResponseSpectra(Layout):
    """Each realization's ln factor on the response spectrum, as RVT gives it from the ``terms``.

    Their variance is then that of the Fourier model. The user's ``site_response`` is added after.
    """

    terms: SampledTerms
    site_response: SiteResponse | None = None

    @property
    def converter(self) -> Converter:
        assert self.terms.converter is not None
        return self.terms.converter

    def look_up(self, ruptures: Located) -> Addends:
        """A scenario is a site, a node, and one value of each quantity that the spectra need."""
        axes, scenarios = {}, ruptures.pairs
        for name in sorted(self.needs):
            axes[name], along_axis = _axis_of(name, ruptures)
            scenarios = scenarios.product(along_axis, len(axes[name]))
        scenarios, used = renumbered(scenarios)
        shape = len(self.terms.sites), self.terms.grid.nodes, *map(len, axes.values())
        site, node, *on_axes = np.unravel_index(used, shape)
        quantities = {name: axes[name][at] for name, at in zip(axes, on_axes, strict=True)}
        magnitudes, used = renumbered(ruptures.coefficients)
        entries = scenarios.product(magnitudes, len(used))
        addends = self._addends(entries, ruptures.imts, used.tolist(), (site, node), quantities)
        return self.site_response.added_to(addends, ruptures) if self.site_response else addends

    def _addends(
        self,
        entries: Stencil,
        imts: list[int],
        magnitudes: list[int],
        pairs: tuple[np.ndarray, np.ndarray],
        quantities: Mapping[str, np.ndarray],
    ) -> Addends:
        terms = replace(self.terms, converter=self.converter.at_magnitudes(magnitudes))
        return Addends(entries, ResponseSpectra(terms).factors(imts, *pairs, quantities))

    def factors(
        self,
        imts: list[int],
        site: np.ndarray,
        node: np.ndarray,
        quantities: Mapping[str, np.ndarray] | None = None,
    ) -> np.ndarray:
        """Return RVT's ln factors, with axes (IMT, pair, magnitude of the converter, realization).

        Each pair of site and node has its reference rupture, unless it has its own ``quantities``.
        """
        terms, converter = self.terms, self.converter.at_periods(imts)
        quantities = {"rrup": terms.reference_ruptures(site, node)["rrup"], **(quantities or {})}
        shape = len(imts), len(site), len(converter.magnitudes), terms.shift.shape[-1]
        factors = np.empty(shape, dtype=np.float32)
        step = max(1, VALUES_AT_ONCE // (terms.common.size * len(converter.magnitudes)))
        for start in range(0, len(site), step):
            some = slice(start, start + step)
            theirs = {name: values[some] for name, values in quantities.items()}
            scenarios = site[some], node[some], theirs, converter.magnitudes
            fourier, vs30 = terms.spectra(*scenarios), terms.sites.vs30[site[some]]
            if terms.has_centred_draws:
                fourier += terms.mean_spectra(*scenarios)[..., None]
            factors[:, some] = converter.factors(fourier, theirs["rrup"], vs30)
        return factors

    @property
    def needs(self) -> set[str]:
        return self.terms.spectra_need

    @property
    def has_centred_draws(self) -> bool:
        return self.terms.has_centred_draws

    @property
    def has_common_grid(self) -> bool:
        return self.terms.has_common_grid

    @property
    def corrected_backbones(self) -> tuple[str, ...]:
        return self.terms.corrected_backbones

    @property
    def has_component_means(self) -> bool:
        return self.terms.has_component_means

    def only(self, component: str) -> Self:
        response = self.site_response if component == "site" else None
        return replace(self, terms=self.terms.only(component), site_response=response)

    def table_fields(self) -> dict[str, Any]:
        return self.terms.table_fields() | {"site_response": self.site_response}

    def describe(self) -> str:
        return self.terms.describe()

    def datasets(self) -> dict[str, Dataset]:
        response = datasets_of(self.site_response, "site_response", _SITE_RESPONSE)
        converter = datasets_of(self.converter, "converter", _CONVERTER)
        return response | converter | self.terms.datasets()

    def settings(self) -> dict[str, Any]:
        return self.terms.settings()

    def checks(self, axes: TableAxes) -> dict[str, bool]:
        converter, response = self.converter, self.site_response
        if (averaging := converter.averaging) is None:
            gives_the_imts = converter.imt_count == axes.imts
        else:
            has_shape = averaging.shape == (axes.imts, len(converter.offset))
            gives_the_imts = has_shape and np.allclose(averaging.sum(axis=1), 1)
        by_site = axes.imts, axes.sites, axes.realizations
        return self.terms.checks(axes) | {
            "the averaging over periods": gives_the_imts,
            FITS_THE_TERMS: response is None or response.deviations.shape == by_site,
        }

    def cross_checks(self, axes: TableAxes) -> dict[str, bool]:
        return self.terms.cross_checks(axes)


@dataclass(frozen=True, kw_only=True)
class AnchoredSpectra(ResponseSpectra):
    """Response spectra that keep each backbone's total variance, and with no data its median."""

    anchor: Anchor

    def _addends(
        self,
        entries: Stencil,
        imts: list[int],
        magnitudes: list[int],
        pairs: tuple[np.ndarray, np.ndarray],
        quantities: Mapping[str, np.ndarray],
    ) -> Addends:
        means, deviations = self.anchor.factors(self.terms, imts, magnitudes, pairs, quantities)
        of_ruptures = [
            np.einsum("pk,pk->p", one.ravel()[entries.node], entries.weight) for one in means
        ]
        return Addends(entries, deviations, np.array([of_ruptures]), are_deviations=True)

    @property
    def has_centred_draws(self) -> bool:
        return True

    @property
    def divides_sigma(self) -> bool:
        return True

    @property
    def sets_sigma(self) -> bool:
        return self.anchor.sets_sigma

    @property
    def can_be_shifted(self) -> bool:
        return True

    def shifted(self, shift: np.ndarray) -> Self:
        anchor = replace(self.anchor, shift=self.anchor.shift + shift[:, :, None])
        return replace(self, anchor=anchor)

    def _vs30_class(self, site: np.ndarray) -> np.ndarray:
        return self.converter.class_of(self.terms.sites.vs30)[site]

    def around(
        self,
        sigmas: Sigmas,
        backbone_sigma: np.ndarray,
        imts: Sequence[int],
        site: np.ndarray,
        mag: np.ndarray,
    ) -> tuple[Sigmas, np.ndarray]:
        aleatory, spread = self.anchor.divide(
            backbone_sigma, self.converter, imts, self._vs30_class(site), mag
        )
        if not self.sets_sigma:
            return sigmas, spread
        sigma, tau, phi = sigmas
        return (aleatory, tau * aleatory / sigma, phi * aleatory / sigma), spread

    def epistemic_without_data(self, site: np.ndarray, mag: np.ndarray) -> np.ndarray:
        by_magnitude = self.anchor.epistemic[:, self._vs30_class(site)]
        return np.einsum("isk,sk->is", by_magnitude, linear_weights(self.converter.magnitudes, mag))

    def only(self, component: str) -> Self:
        """The added power goes with the model's site terms, whose roughness causes most of it."""
        anchor, has_power = self.anchor, component == "site" and self.site_response is None
        power = anchor.added_power if has_power else np.zeros_like(anchor.added_power)
        anchor = replace(anchor, shift=np.zeros_like(anchor.shift), added_power=power)
        return replace(super().only(component), anchor=anchor)

    def table_fields(self) -> dict[str, Any]:
        return super().table_fields() | {"anchor": self.anchor}

    def datasets(self) -> dict[str, Dataset]:
        return datasets_of(self.anchor, "anchor", _ANCHOR) | super().datasets()

    def settings(self) -> dict[str, Any]:
        own = {"cell_size": self.anchor.cell_size, "sets_sigma": self.anchor.sets_sigma}
        return super().settings() | {"anchor": own}

    def checks(self, axes: TableAxes) -> dict[str, bool]:
        checks, anchor, converter = super().checks(axes), self.anchor, self.converter
        by_site = axes.imts, axes.sites, len(anchor.site_magnitudes), axes.realizations
        checks[FITS_THE_TERMS] &= (
            anchor.shift.shape == by_site
            and anchor.variance.shape == (*converter.weights.shape[:3], len(converter.offset))
            and self.terms.has_exact_means
        )
        return checks

    def cross_checks(self, axes: TableAxes) -> dict[str, bool]:
        are_alike = self.terms.cell_size in (None, self.anchor.cell_size)
        return super().cross_checks(axes) | {"the anchor's cells": are_alike}


def response_spectra(
    terms: SampledTerms, anchor: Anchor | None, site_response: SiteResponse | None
) -> ResponseSpectra:
    """Wrap Fourier terms, which have a converter, as the response spectra that they give."""
    if anchor is None:
        return ResponseSpectra(terms, site_response)
    return AnchoredSpectra(terms, site_response, anchor=anchor)


def read_converter(file: h5py.File) -> Converter | None:
    """Read a file's converter, if it holds Fourier terms for response spectra."""
    if "converter" not in file:
        return None
    return Converter(**read_present(file["converter"], _CONVERTER))


def read_fields(file: h5py.File, description: dict[str, Any]) -> dict[str, Any]:
    """Read the arguments ``anchor`` and ``site_response`` of `Table`, where a file has them."""
    fields: dict[str, Any] = {}
    if "anchor" in description:
        fields["anchor"] = Anchor(**read_all(file["anchor"], _ANCHOR), **description["anchor"])
    if "site_response" in file:
        fields["site_response"] = SiteResponse(**read_all(file["site_response"], _SITE_RESPONSE))
    return fields
