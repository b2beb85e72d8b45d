"""The distribution of ln motion that a branch of the logic tree gives to each rupture.

The GSIM, the fast path and the disaggregation all take it from here.

A backbone predicts the ln median m and the standard deviations sigma_b, tau_b and phi_b. The
ergodic branch is that prediction as it is. On the other branches ln motion is normal, with

    mean = m + a,    sigma^2 = sigma_t^2 + v,    tau = tau_t,    phi^2 = phi_t^2 + v.

Here sigma_t, tau_t and phi_t are the table's aleatory values, which may follow the backbone's. The
adjustment a, and the epistemic variance v that no branch samples, depend on the branch:

    realization k    a = mu + kappa d_k                 v = 0
    marginal         a = the mean of the adjustment     v = its variance

mu is the mean adjustment, which in a table from a model of paths is each backbone's own, and d_k
is the realization's deviation from it. kappa is 1, except in a table that is anchored to keep each
backbone's total variance: there it scales the model's deviations, and sigma_t, by that backbone's
sigma_b. Or it makes up for a user's sigma, in a table with a `Redivision`. If the realizations are
a quadrature of some terms only (``remainder_in_sigma``), their v is the variance that they leave
out.

If the table has `SigmaClasses`, a realization multiplies tau_t and phi_t by its class's factors.
Their squares average 1, so the marginal branch takes none.

Linear `DrawnSiteTerms` are part of a, and their aleatory variance is part of phi_t^2. If they stand
for an unknown site, kappa^2 is sigma_b^2 - sigma_t^2 in each class. With terms that depend on the
level of shaking, all of this describes the rock, and `soil` takes its rates from there.

Infinitely many realizations would give a mixture, over the classes of sigma and the site profiles,
in which a is normal with its exact mean and sd. `TableBranches.in_the_mean` yields that mixture.
The job's truncation applies to sigma alone, as it does on each branch, and not to that sd.

The engine may then convert the horizontal component to the geometric mean, with its factors c, s
and r, and replace the normal distribution by a mixture. Member j of the mixture has the weight w_j,
and

    mean_j = m - ln c + n_j delta + a,    sigma_j = f_j sqrt(sigma^2 - s^2) / r,

where delta is the step between the alternative medians of a backbone such as NSHMP2014. All the
quantities are in natural-log units. Truncation is left to the kernels.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from oq_nonergodic.tables.lookup import Lookup
from oq_nonergodic.tables.sigma import WITHIN
from oq_nonergodic.tables.table import MARGINAL, Table

#: Some GSIMs predict a median of zero. It counts as this ln median, far below any level.
_LOWEST_MEDIAN = -700.0


@dataclass(frozen=True)
class Distribution:
    """The normal distribution of ln motion at one IMT, on one branch or on several with one sigma.

    Its mean is ``ln_median + adjustment``. The two stay apart because each kernel adds them in its
    own precision. Arrays have the axis (rupture).

    If it has ``realizations``, it stands for one branch for each of them. ``adjustment`` is then
    only their common part mu, and the kernel adds each one's deviation from the ``lookup``.
    If it has an ``epistemic_sd``, it stands for all the branches whose medians scatter so much.
    ``median_step`` is delta, and ``weight`` multiplies the rates of exceedance.
    """

    ln_median: np.ndarray
    sigma: np.ndarray
    median_step: np.ndarray | None = None
    adjustment: np.ndarray | float = 0.0
    realizations: tuple[int, ...] = ()
    lookup: Lookup | None = None
    weight: float = 1.0
    epistemic_sd: np.ndarray | None = None


@dataclass(frozen=True)
class Prediction:
    """What a GSIM predicts for some ruptures.

    ``moments`` holds the ln median, sigma, tau and phi, with axes (4, IMT, rupture).
    ``median_step`` holds each rupture's delta, if the GSIM has alternative medians.
    """

    moments: np.ndarray
    median_step: np.ndarray | None = None

    @property
    def ln_median(self) -> np.ndarray:
        """The ln medians, with axes (IMT, rupture)."""
        return self.moments[0]

    @property
    def sigma(self) -> np.ndarray:
        """The total standard deviations, with axes (IMT, rupture)."""
        return self.moments[1]

    def take(self, rows: slice | np.ndarray) -> "Prediction":
        """Return the prediction for some of the ruptures."""
        step = self.median_step
        return Prediction(self.moments[..., rows], None if step is None else step[rows])

    def distribution(self, imt: int) -> Distribution:
        """Return the GSIM's own distribution. For a backbone, that is the ergodic branch."""
        return Distribution(self.ln_median[imt], self.sigma[imt], self.median_step)


@dataclass(frozen=True)
class TableBranches:
    """All the branches of one table around one backbone, for some ruptures.

    ``ergodic`` is the backbone's prediction, and ``means`` its position among the backbones for
    which the table has a mean adjustment. The ``lookup`` includes this backbone's kappa. ``sigma``
    and ``tau_and_phi`` are the table's, each with axes (IMT, rupture). If it has classes of sigma,
    ``by_class`` holds the same branches with the sigma and the kappa of each.
    """

    ergodic: Prediction
    means: int
    lookup: Lookup
    sigma: np.ndarray
    tau_and_phi: tuple[np.ndarray, np.ndarray] | None
    by_class: Sequence["TableBranches"] | None = None

    @classmethod
    def around(
        cls, ergodic: Prediction, means: int, lookup: Lookup, mag: np.ndarray
    ) -> "TableBranches":
        """Combine a backbone's prediction with a table's look-up of the same ruptures."""
        classes = lookup.table.around_by_class(ergodic.moments[1:], lookup.imts, lookup.site, mag)
        found, scaled = [], lookup
        for (sigma, tau, phi), spread in classes:
            if spread is not None and spread is not scaled.spread:
                scaled = replace(lookup, spread=spread)
            found.append(cls(ergodic, means, scaled, sigma, (tau, phi)))
        return replace(found[0], by_class=found[1:] or None)

    @classmethod
    def around_each(
        cls, backbones: Iterable[tuple[Prediction, int]], lookup: Lookup, mag: np.ndarray
    ) -> list["TableBranches"]:
        """Do as `around` for several pairs of ``ergodic`` and ``means``, for hazard curves only.

        Backbones that lead to the same total sigma share it and their look-up, so that a kernel
        can take them together. They may still divide it differently, so tau and phi are left out.
        """
        sigma_matters, results = lookup.table.depends_on_backbones_sigma, []
        used = slice(1, 3 if lookup.table.sigma.kind == WITHIN else 2)  # sigma, and tau too
        distinct: list[TableBranches] = []
        for ergodic, means in backbones:
            for other in distinct:
                theirs = other.ergodic.moments[used]
                if not sigma_matters or np.array_equal(theirs, ergodic.moments[used]):
                    break
            else:
                distinct.append(other := cls.around(ergodic, means, lookup, mag))
            results.append(cls(ergodic, means, other.lookup, other.sigma, None, other.by_class))
        return results

    def shifted(self, imt: int, adjustment: np.ndarray | float) -> Distribution:
        """Return the backbone's distribution with the table's sigma and any given adjustment."""
        ergodic = self.ergodic
        return Distribution(
            ergodic.ln_median[imt], self.sigma[imt], ergodic.median_step, adjustment
        )

    def _class_of(self, realization: int | str) -> int | None:
        """Return a branch's class of sigma, or None if it takes the table's own sigma."""
        if self.by_class is None or realization == MARGINAL:
            return None
        return int(self.lookup.table.sigma_classes[1][int(realization)])

    def _in_class(self, number: int | None) -> "TableBranches":
        """Return the branches with the sigma of one class in the place of the table's."""
        if number is None or self.by_class is None:
            return self
        own = self.by_class[number]
        tau_and_phi = self.tau_and_phi and own.tau_and_phi
        return replace(self, lookup=own.lookup, sigma=own.sigma, tau_and_phi=tau_and_phi)

    def of_class_with(self, realization: int) -> "TableBranches":
        """Return the branches with the sigma and the kappa of a realization's class."""
        return self._in_class(self._class_of(realization))

    def _branch(self, imt: int, realization: int | str) -> tuple[Distribution, np.ndarray | float]:
        """Return one branch's distribution, and the variance v that its sigma includes."""
        own = self._in_class(self._class_of(realization))
        adjustment, variance = own.lookup.branch(imt, realization, self.means)
        sigma = np.sqrt(own.sigma[imt] ** 2 + variance)
        return replace(self.shifted(imt, adjustment), sigma=sigma), variance

    def moments(self, imt: int, realization: int | str) -> tuple[np.ndarray, ...]:
        """Return the ln median, sigma, tau and phi of a realization or of the marginal branch."""
        tau_and_phi = self._in_class(self._class_of(realization)).tau_and_phi
        assert tau_and_phi is not None
        (tau, phi), (branch, variance) = tau_and_phi, self._branch(imt, realization)
        ln_median = branch.ln_median + branch.adjustment
        return ln_median, branch.sigma, tau[imt], np.sqrt(phi[imt] ** 2 + variance)

    def distributions(
        self, imt: int, realizations: Sequence[int | str]
    ) -> Iterator[tuple[list[int], Distribution]]:
        """Yield some branches' distributions, each with its positions among ``realizations``.

        A branch that adds a variance v has a sigma of its own, and comes alone. All the others
        come last, as one distribution for each class of sigma. A kernel computes each at little
        more than the cost of one branch.
        """
        lookup, by_class = self.lookup, dict[int | None, dict[int, int]]()
        for position, realization in enumerate(realizations):
            if realization == MARGINAL or lookup.table.remainder_in_sigma:
                yield [position], self._branch(imt, realization)[0]
            else:
                by_class.setdefault(self._class_of(realization), {})[position] = int(realization)
        for number, together in by_class.items():
            own, numbers = self._in_class(number), tuple(together.values())
            common = own.shifted(imt, lookup.offset(imt, self.means))
            yield list(together), replace(common, realizations=numbers, lookup=own.lookup)

    def in_the_mean(self, imt: int) -> Iterator[tuple[int, Distribution]]:
        """Yield the mixture that all the branches tend to, each part with its site profile.

        The weights add up to 1. The table must be `Table.is_gaussian`, or the null model's.
        """
        if self.lookup.table.is_null:
            yield 0, self.shifted(imt, 0.0)
            return
        moments = {}  # classes that share a look-up share these
        for number, profile, weight in mixture_parts(self.lookup.table):
            own = self._in_class(number)
            if (key := (id(own.lookup), profile)) not in moments:
                mean, variance = own.lookup.gaussian(imt, self.means, profile)
                moments[key] = mean, np.sqrt(variance)
            mean, sd = moments[key]
            yield profile, replace(own.shifted(imt, mean), weight=weight, epistemic_sd=sd)


def mixture_parts(table: Table) -> list[tuple[int | None, int, float]]:
    """Return each class of sigma with each site profile, and the product of their weights.

    A class is a position in `Table.sigma_classes`, or None for the table's own sigma.
    """
    terms, pairs = table.site_terms, table.sigma_classes[0].tolist()
    by_profile = np.bincount(terms.profile, table.weights) if terms else np.ones(1)
    weights = np.outer(table.class_weights, by_profile)
    parts: list[tuple[int | None, int, float]] = []
    for (sigma, profile), weight in np.ndenumerate(weights / weights.sum()):
        pair = [sigma, profile if terms and terms.adds_to_sigma else 0]
        parts.append((pairs.index(pair) if pairs else None, profile, float(weight)))
    return parts


class MixtureMember(NamedTuple):
    """One normal distribution of a mixture: its w_j, n_j and f_j. The default is no mixture."""

    weight: float = 1.0
    median_steps: float = 0.0
    sigma_factor: float = 1.0


@dataclass(frozen=True)
class Postprocessing:
    """What the engine does to a GSIM's distribution before it computes a probability.

    ``to_geometric_mean`` holds the factors c, s and r for each IMT. It is empty if the job does not
    convert this GSIM's horizontal component.
    """

    mixture: Sequence[MixtureMember] = (MixtureMember(),)
    to_geometric_mean: Sequence[tuple[float, float, float]] = ()

    def apply(self, imt: int, distribution: Distribution) -> Iterator[Distribution]:
        """Yield the normal distributions whose weighted rates add up to the GSIM's."""
        median, sigma = np.maximum(distribution.ln_median, _LOWEST_MEDIAN), distribution.sigma
        if self.to_geometric_mean:
            ratio, removed_sd, sd_ratio = self.to_geometric_mean[imt]
            median, sigma = median - np.log(ratio), np.sqrt(sigma**2 - removed_sd**2) / sd_ratio
        step = distribution.median_step
        for weight, median_steps, sigma_factor in self.mixture:
            yield replace(
                distribution,
                ln_median=median if step is None else median + median_steps * step,
                sigma=sigma if sigma_factor == 1 else sigma_factor * sigma,
                median_step=None,
                weight=distribution.weight * weight,
            )
