"""Ruptures' exact mean and variance, from whichever parts of a table hold them."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from oq_nonergodic.tables.exact_variance import AmongProbes, ExactVariance, Variances
from oq_nonergodic.tables.layouts.interface import Located
from oq_nonergodic.tables.table import Table


@dataclass(frozen=True)
class RuptureMoments:
    """The moments of some ``ruptures``, in a ``table`` that has the variances ``held``.

    ``means`` has axes (backbone, IMT, rupture), and is None unless the layout's draws are
    deviations from it. Each IMT is worked out once, for all backbones and classes of sigma. The
    methods' ``imt`` and ``backbone`` are as in `Lookup`.
    """

    table: Table
    held: ExactVariance
    ruptures: Located
    means: np.ndarray | None
    _by_imt: dict[int, tuple[np.ndarray, Variances]] = field(default_factory=dict)

    @cached_property
    def lacking(self) -> np.ndarray:
        """The positions of the ruptures that are too small for the table to hold their variance."""
        return np.flatnonzero(self.ruptures.quantity("mag") < self.held.least_magnitude - 1e-3)

    def of_model(
        self, imt: int, backbone: int, spread: np.ndarray | float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and variance, without the site terms that are held apart."""
        if imt not in self._by_imt:
            self._by_imt[imt] = self._worked_out(imt)
        means, variances = self._by_imt[imt]
        return means[backbone], variances.total(spread)

    def of_site_terms(
        self, imt: int, profile: int | None, spread: np.ndarray | float
    ) -> tuple[np.ndarray | float, np.ndarray | float]:
        """Return the mean and variance of linear site terms that are held apart.

        They are those of one ``profile``, or for None those of the mixture of all.
        """
        terms = self.table.site_terms
        if terms is None or terms.is_nonlinear:
            return 0.0, 0.0
        weights = np.bincount(terms.profile, self.table.weights, len(terms.mean))
        if profile is not None:
            weights = np.eye(len(weights))[profile]
        means, sds = (one[:, self.ruptures.imts[imt], :, 0] for one in (terms.mean, terms.sd))
        mean, curve = weights @ means, terms.curve_of_site[self.ruptures.site]
        variance = weights @ (sds**2 + (means - mean) ** 2)
        return mean[curve], variance[curve] * (spread**2 if terms.fills_sigma else 1)

    @cached_property
    def _among_probes(self) -> AmongProbes:
        return self.held.locate(self.table.grid, self.ruptures)

    def _worked_out(self, imt: int) -> tuple[np.ndarray, Variances]:
        ruptures, position = self.ruptures, self.ruptures.imts[imt]
        if self.held.covariates:
            means = self._means_of_parts if self.means is None else self.means
            return means[:, imt], self.held.at(position, self._among_probes)
        pair, covariates = ruptures.pairs.node[:, 0], ruptures.coefficients.weight
        zeros, own = np.zeros(len(pair)), self.held.own[position, ruptures.site]
        mean, whole = self.table.layout.exact_moments(position, pair, covariates) or (zeros, own)
        return mean[None], Variances(whole - own, own, zeros)

    @cached_property
    def _means_of_parts(self) -> np.ndarray:
        """The means of a layout that holds them as one more realization: (1, IMT, rupture)."""
        layout = self.table.layout.exact_means
        assert layout is not None
        (entry, weight), values, *_ = layout.look_up(self.ruptures)
        return np.array([[np.einsum("ij,ij->i", one.ravel()[entry], weight) for one in values]])
