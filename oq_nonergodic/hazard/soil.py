"""Soil hazard from rock hazard, for site terms that depend on the level of shaking.

"Rock" is the motion without the site term, and x its logarithm. In one realization, let N(x) be the
rate at which x is exceeded, g(x) the ln median on soil, and a(x) the aleatory sd about it. The
rate at which the soil's ln motion y is exceeded is the convolution

    N_soil(y) = - integral of Phi((g(x) - y) / a(x)) dN(x).

N is computed at close levels x_j. Between two of them, N and g are taken as linear, and a as
constant, so that the integral has a closed form. With t = (g - y) / a and G(t) = t Phi(t) + pdf(t),

    N_soil(y) = sum of [N(x_j) - N(x_j+1)] [G(t_j+1) - G(t_j)] / (t_j+1 - t_j).

That also holds where a is zero, and where the soil's motion falls as the rock's rises. The job's
truncation level applies to the rock alone.

The site term's score is independent of the rock. So the mean over infinitely many realizations is
the same convolution of the rock's mean rates, with the term's epistemic variance added to a^2.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.special import ndtr

from oq_nonergodic.tables.table import MARGINAL, Table

#: The step between the x_j. Taking N as linear raises a motion by step^2 / 12 times the slope of ln
#: N, which is 0.25% at a slope of 3. A low truncation level steepens N, and takes finer steps.
_STEP, _FINEST_STEP, _USUAL_TRUNCATION = 0.1, 0.01, 3.0
#: The x_j reach so many aleatory sds past the motions whose medians on soil are the end levels.
_REACH = 4.5
#: Stands for an aleatory sd of zero, and for a step in t that is too short to divide by.
_NO_SD, _SHORT = 1e-6, 1e-4
#: A process keeps at most so many bytes of chances for each table and IMT.
_KEPT_BYTES = 16 * 2**20


def _integral_of_ndtr(t: np.ndarray) -> np.ndarray:
    return t * ndtr(t) + np.exp(-(t**2) / 2) / math.sqrt(2 * math.pi)


def exceedance_chances(ln_median: np.ndarray, sd: np.ndarray, ln_levels: np.ndarray) -> np.ndarray:
    """Return the chance that soil exceeds each level, if the rock's motion lies in each step.

    ``ln_median`` is g and ``sd`` is a, each with the x_j on its last axis. The result has axes
    (..., step, level). Its last step holds all the motions above the last x_j.
    """
    upper_median, upper_sd = (np.append(x[..., 1:], x[..., -1:], axis=-1) for x in (ln_median, sd))
    in_step = np.maximum((sd + upper_sd) / 2, _NO_SD)[..., None]
    start, stop = ((g[..., None] - ln_levels) / in_step for g in (ln_median, upper_median))
    is_short = np.abs(stop - start) < _SHORT
    mean = (_integral_of_ndtr(stop) - _integral_of_ndtr(start)) / np.where(
        is_short, 1, stop - start
    )
    return np.where(is_short, ndtr((start + stop) / 2), np.clip(mean, 0, 1))


@dataclass
class SoilConvolution:
    """Turns a table's rates at the ``rock`` levels into those at the ``soil`` levels, at one IMT.

    Both are ln levels. ``imt`` is a position in the table.
    """

    table: Table
    imt: int
    rock: np.ndarray
    soil: np.ndarray
    _chances: dict[int, np.ndarray] = field(default_factory=dict)

    @classmethod
    def of(cls, table: Table, imt: int, soil: np.ndarray, truncation: float) -> "SoilConvolution":
        """Choose rock levels that reach every motion which can give one of the soil's."""
        terms = table.site_terms
        assert terms is not None
        margin = np.abs(terms.scores[imt]).max() * terms.sd[:, imt]
        margin += _REACH * terms.aleatory_sd[:, imt]
        lowest = soil[0] - (terms.mean[:, imt] + margin).max()
        highest = soil[-1] - (terms.mean[:, imt] - margin).min()
        step = max(_STEP * min(truncation / _USUAL_TRUNCATION, 1), _FINEST_STEP)
        steps = np.arange(math.floor(lowest / step) - 1, math.ceil(highest / step) + 2)
        return cls(table, imt, step * steps, soil)

    def chances(self, site: int) -> np.ndarray:
        """Return a site's `exceedance_chances`, with axes (realization, step, soil level)."""
        if (chances := self._chances.get(site)) is None:
            assert self.table.site_terms is not None
            term, sd = self.table.site_terms.at(self.imt, site, self.rock)
            chances = exceedance_chances(self.rock + term, sd, self.soil).astype(np.float32)
            if len(self._chances) * chances.nbytes < _KEPT_BYTES:
                self._chances[site] = chances
        return chances

    def in_the_mean(self, rates: np.ndarray, site: int) -> np.ndarray:
        """Convolve one site's mean rates, with axes (profile, rock level), and add them up."""
        assert self.table.site_terms is not None
        mean, sd, aleatory_sd = self.table.site_terms.by_profile(self.imt, site, self.rock)
        chances = exceedance_chances(self.rock + mean, np.hypot(sd, aleatory_sd), self.soil)
        return np.maximum(np.einsum("pj,pjl->l", -np.diff(rates, append=0), chances), 0)

    def on_soil(
        self, rates: np.ndarray, site: int, realizations: Sequence[int | str]
    ) -> np.ndarray:
        """Convolve one site's rates, with axes (branch, rock level), each by its own realization.

        A marginal branch takes the mean of the realizations' chances.
        """
        chances, in_steps = self.chances(site), -np.diff(rates, append=0)
        soil = np.empty((len(rates), len(self.soil)))
        by_realization: dict[int | str, list[int]] = {}
        for branch, realization in enumerate(realizations):
            by_realization.setdefault(realization, []).append(branch)
        for realization, branches in by_realization.items():
            own = (
                np.tensordot(self.table.weights, chances, 1)
                if realization == MARGINAL
                else chances[int(realization)]
            )
            soil[branches] = in_steps[branches] @ own
        return np.maximum(soil, 0)
