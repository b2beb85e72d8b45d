"""Adding ruptures' rates at a disaggregation's levels: as they are, or through a soil's response.

With site terms that depend on the level of shaking, the branches describe the rock. The convolution
of `hazard.soil` is linear in the rates. So each bin's rock curve N(x) is added up at close levels,
and then convolved by itself. With P(x) the chance that the soil exceeds its level, that gives

    N_soil = - integral of P dN = integral of N dP.

The sum of rate times epsilon takes the same integral. Epsilon is therefore that of the rock motion
at which the soil reaches the level, on average over the amplification's own scatter.
"""

import hashlib
import math
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from oq_nonergodic.hazard.contributions import LEVEL_STEP
from oq_nonergodic.hazard.kernels.mean_curves import BinnedRuptures, Normals, add_rates
from oq_nonergodic.hazard.soil import SoilConvolution, exceedance_chances
from oq_nonergodic.tables.table import Table

#: The chances of so many realizations are computed together.
_AT_ONCE = 50


@dataclass(frozen=True)
class Scale:
    """Ln levels that rise by `LEVEL_STEP`, and the job's truncation in standard deviations."""

    ln_levels: np.ndarray
    truncation: float

    def add(
        self, sums: np.ndarray, ruptures: BinnedRuptures, normals: Iterable[Normals]
    ) -> np.ndarray:
        """Add rates to ``sums``, by (row, level), and return the sum of rate times epsilon."""
        return add_rates(sums, ruptures, normals, self.ln_levels[0], self.truncation)


@dataclass(frozen=True)
class SoilScale(Scale):
    """Levels on soil. ``chances`` has axes (step between the ``rock`` levels, soil level).

    Every ``phases``-th of the rock's ln levels is a `LEVEL_STEP` apart.
    """

    rock: np.ndarray
    phases: int
    chances: np.ndarray

    def add(
        self, sums: np.ndarray, ruptures: BinnedRuptures, normals: Iterable[Normals]
    ) -> np.ndarray:
        normals, on_rock = list(normals), np.zeros((len(sums) + 1, len(self.rock)))
        for phase in range(self.phases):
            scale = Scale(self.rock[phase :: self.phases], self.truncation)
            own = np.zeros((len(on_rock), len(scale.ln_levels)))
            own[-1] = scale.add(own, ruptures, normals)
            on_rock[:, phase :: self.phases] = own
        rows = np.flatnonzero(on_rock[:-1].any(axis=1))
        on_soil = -np.diff(on_rock[[*rows, -1]], append=0) @ self.chances
        sums[rows] += np.maximum(on_soil[:-1], 0)
        return on_soil[-1]


@dataclass(frozen=True)
class Response:
    """A table's level-dependent terms at one site and IMT, for the soil levels of a ``scale``.

    ``term`` and ``sd`` are those of `DrawnSiteTerms.at`, at the ``rock`` levels. ``profiles`` holds
    each profile's mean, epistemic sd and aleatory sd there. ``known`` keeps the chances that were
    computed, which a job's backbones and regions mostly share.
    """

    scale: Scale
    rock: np.ndarray
    phases: int
    term: np.ndarray
    sd: np.ndarray
    profiles: np.ndarray
    known: dict[bytes, np.ndarray] = field(repr=False)

    @classmethod
    def of(
        cls, table: Table, imt: int, site: int, scale: Scale, known: dict[bytes, np.ndarray]
    ) -> "Response":
        """Take rock levels that reach as far as the job's own did, and are at least as close."""
        assert table.site_terms is not None
        own = SoilConvolution.of(table, imt, scale.ln_levels, scale.truncation).rock
        phases = math.ceil(LEVEL_STEP / (own[1] - own[0]) - 1e-6)
        step = LEVEL_STEP / phases
        rock = own[0] + step * np.arange(round((own[-1] - own[0]) / step) + 1)
        terms = table.site_terms
        profiles = terms.by_profile(imt, site, rock)
        return cls(scale, rock, phases, *terms.at(imt, site, rock), profiles, known)

    def _scale(self, term: np.ndarray, sd: np.ndarray, shares: np.ndarray) -> SoilScale:
        soil = self.scale.ln_levels
        inputs = soil, self.rock, term, sd, shares.round(7)
        key = hashlib.sha256(b"".join(one.tobytes() for one in inputs)).digest()
        if key not in self.known:
            mean = np.zeros((len(self.rock), len(soil)), np.float32)
            for start in range(0, len(shares), _AT_ONCE):
                some = slice(start, start + _AT_ONCE)
                chances = exceedance_chances(self.rock + term[some], sd[some], soil)
                mean += np.tensordot(shares[some], chances, 1)
            self.known[key] = mean
        return SoilScale(soil, self.scale.truncation, self.rock, self.phases, self.known[key])

    def of_realizations(self, weights: np.ndarray) -> SoilScale:
        """Return the scale with the mean chances of realizations that have these weights."""
        used = np.flatnonzero(weights)
        return self._scale(self.term[used], self.sd[used], weights[used] / weights.sum())

    def of_mean_term(self, weights: np.ndarray) -> SoilScale:
        """Return the scale of the realizations' mean term, with their mean aleatory variance."""
        term, sd = weights @ self.term, np.sqrt(weights @ self.sd**2)
        return self._scale(term[None], sd[None], np.ones(1))

    def of_profile(self, profile: int) -> SoilScale:
        """Return the scale of infinitely many realizations of one profile.

        Both of its scatters are normal, and neither is truncated, so their variances add.
        """
        mean, epistemic, aleatory = self.profiles[:, [profile]]
        return self._scale(mean, np.hypot(epistemic, aleatory), np.ones(1))

    def of_mean_profile(self, weights: np.ndarray) -> SoilScale:
        """Do as `of_mean_term` for infinitely many realizations, given the profiles' weights."""
        mean, _, aleatory = self.profiles
        return self._scale((weights @ mean)[None], np.sqrt(weights @ aleatory**2)[None], np.ones(1))
