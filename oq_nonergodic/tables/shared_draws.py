"""Whether two tables give a site the same term in each realization, as those of one job do."""

from dataclasses import replace

import numpy as np

from oq_nonergodic import imts
from oq_nonergodic.tables.components import component
from oq_nonergodic.tables.lookup import look_up_points
from oq_nonergodic.tables.sites import SAME_SITE
from oq_nonergodic.tables.table import Table

#: Two tables hold the same draws if their realizations correlate so well, among at least so many.
_SAME_DRAWS, _ENOUGH = 0.9, 10
#: A smaller sd, in ln units, is the rounding of a table's values.
_NO_SD = 1e-5


def have_other_alternatives(first: Table, second: Table) -> bool:
    """Tell whether two tables differ in their alternatives, or in the branches that they deal."""
    one, other = first.alternatives, second.alternatives
    if one is None or other is None:
        return one is not other
    return one.nodes != other.nodes or not np.array_equal(one.chosen, other.chosen)


class _AtSite:
    """A table's first ``count`` realizations at one site and IMT."""

    def __init__(self, table: Table, site: int, imt: str, count: int) -> None:
        self.table, self._site, self._imt, self._count = table, site, imt, count

    def _of(self, table: Table) -> np.ndarray:
        """Return the realizations for a rupture at the node nearest to the site."""
        grid, one = table.grid, np.array([self._site])
        node = grid.nearest_node(one, table.sites.lon[one], table.sites.lat[one])
        lon, lat = grid.position(one, node)
        lookup = look_up_points(table, self._site, self._imt, lon, lat, table.typical_magnitude)
        return lookup.realizations(0)[: self._count, 0]

    def of_model(self) -> np.ndarray:
        """Return the adjustments, without any site terms that are held apart."""
        return self._of(replace(self.table, site_terms=None))

    def of_site(self) -> np.ndarray | None:
        """Return the site terms among those, if the table can tell them."""
        if not self.table.layout.has_components:
            return None
        return self._of(component(replace(self.table, site_terms=None), "site"))

    def apart(self) -> tuple[np.ndarray, float] | None:
        """Return the scores of the site terms that are held apart, and their largest sd."""
        if (terms := self.table.site_terms) is None:
            return None
        imt, curve = self.table.find(self._imt), terms.curve_of_site[self._site]
        return terms.scores[imt, self._site, : self._count], float(terms.sd[:, imt, curve].max())


def _are_unrelated(one: np.ndarray, other: np.ndarray) -> bool:
    covariance = np.cov([one, other])
    return bool(covariance[0, 1] < _SAME_DRAWS * np.sqrt(covariance.diagonal().prod()))


def _models_differ(first: _AtSite, second: _AtSite) -> bool:
    """Compare two tables' own terms. Two models need share no more than their site terms."""
    if not _are_unrelated(first.of_model(), second.of_model()):
        return False
    origins = first.table.origin.fitted, second.table.origin.fitted
    one, other = first.of_site(), second.of_site()
    if origins[0] is None or origins[1] is None or one is None or other is None:
        return True
    if min(one.std(), other.std()) < _NO_SD:
        return origins[0].model == origins[1].model
    return _are_unrelated(one, other)


def _lacks_term(holder: _AtSite, scores: np.ndarray, sd: float) -> bool:
    """Tell whether a table's own site terms lack the term sd times ``scores`` of another table.

    If they hold it, their slope against the scores is sd, whatever regional effect is beside it.
    """
    origin, own = holder.table.origin.fitted, holder.of_site()
    if sd < _NO_SD:
        return False
    if own is None or origin is None or origin.own_site_terms is None:
        return True
    if own.std() < _NO_SD:
        return False
    (slope, _), covariance = np.polyfit(scores, own, 1, cov=True)
    return bool(slope + 3 * np.sqrt(covariance[0, 0]) < 0.7 * sd)


def _differ(first: _AtSite, second: _AtSite) -> bool:
    one, other = first.apart(), second.apart()
    if one and other:
        return min(one[1], other[1]) >= _NO_SD and _are_unrelated(one[0], other[0])
    if one:
        return _lacks_term(second, *one)
    return _lacks_term(first, *other) if other else _models_differ(first, second)


def have_other_draws(first: Table, second: Table) -> bool:
    """Tell whether two tables' site terms are unrelated, at a site and an IMT of both."""
    distance, site = second.sites.closest(first.sites.lon, first.sites.lat, first.sites.vs30)
    common = [imt for imt in first.imts if imts.find(imt, second.imts) is not None]
    count = min(first.realizations, second.realizations)
    other_vs30 = ~second.sites.accepts(site, first.sites.vs30)
    own = int(np.lexsort((distance, other_vs30, distance > SAME_SITE))[0])
    if not common or count < _ENOUGH or distance[own] > SAME_SITE:
        return False
    pairs = (first, own), (second, int(site[own]))
    return _differ(*(_AtSite(table, at, common[0], count) for table, at in pairs))
