"""The `Influence` of a table: its sites' adjustments without each of a few groups of records.

Every sequence and station is left out in turn around the table's own backbone. Those that move a
site most are then worked out in full: around every backbone, and with the variance that returns.
An IMT between the fitted periods, or an average, takes the weighted effects of its periods.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache, partial

import numpy as np

from oq_nonergodic import progress
from oq_nonergodic.building.domain import SimulationDomain
from oq_nonergodic.building.patches import site_response
from oq_nonergodic.building.patches.layout import Patches
from oq_nonergodic.building.plan import Plan
from oq_nonergodic.building.reliance.groups import KEPT, choose, groups_of
from oq_nonergodic.building.reliance.scenarios import MAGNITUDES, Scenarios
from oq_nonergodic.fitted.evidence.records import RecordEvidence
from oq_nonergodic.inference.record_space.constants import with_own_constants
from oq_nonergodic.inference.record_space.deletion import Deletion
from oq_nonergodic.inference.record_space.posterior import RecordPosterior
from oq_nonergodic.tables.influence import Group, Influence
from oq_nonergodic.tables.table import FEW_SITES, Table

#: The inverse of more records' covariance takes over 1.6 GB, and minutes for each IMT.
MOST_RECORDS = 20_000
#: The effects are rounded to this step in ln units, so that they compress well.
_STEP = 2.0**-10
#: A patch of several nodes lies at least so many of its sides from the site.
_SIDES_AWAY = 2.0
_SLOTS = sum(KEPT.values()) + len(KEPT)


def with_influence(table: Table, domain: SimulationDomain) -> Table:
    """Return the table with its `Influence`, or with the reason why it has none."""
    if reason := _obstacle(domain.plan):
        return table.with_origin(replace(table.origin, no_influence=reason))
    return replace(table, influence=_influence(domain))


def _obstacle(plan: Plan) -> str | None:
    if plan.model.kept is None:
        return (
            f"a model of the {plan.model.structure.preset} preset does not hold its records, so "
            "none can be left out. One of the paths preset does"
        )
    if len(plan.sites) > FEW_SITES:
        return f"the table has more than {FEW_SITES} sites"
    if plan.rvt:
        return "its response spectra come from Fourier terms. Fit the model to PGA and SA"
    if plan.model.kept.residuals[plan.sampled_imts].count().max() > MOST_RECORDS:
        return f"the model has more than {MOST_RECORDS:,} records at one IMT"
    return None


def _given_site_response(
    deletion: Deletion, domain: SimulationDomain, posterior: RecordPosterior, imt: str
) -> Deletion:
    """Condition on the mean of the user's whole site response, where the table's terms are."""
    plan = domain.plan
    if not (terms := site_response.measured_terms(plan)):
        return deletion
    means, _, _ = site_response.measurements(plan, plan.known_site_terms[0, ..., None])
    sites, mean = site_response.design(domain), means[plan.sampled_imts.index(imt)]
    with_records = posterior.with_records(terms, sites).matrix()
    return deletion.given(with_records, posterior.prior_covariance(terms, sites), mean)


class _AtFittedImt:
    """Leaves ``groups``, given by their rows, out of the posterior at one of the model's IMTs."""

    def __init__(self, sites: list[Scenarios], groups: list[np.ndarray], imt: str) -> None:
        plan = sites[0].domain.plan
        evidence = plan.model.evidence
        assert isinstance(evidence, RecordEvidence)
        posterior, rows = evidence.posterior(imt), evidence.kept.rows_at(imt)
        residuals = evidence.observed(plan.residuals.values(), imt)
        # Each backbone's own constants are held, as the hyperparameters are.
        deletion = Deletion.of(posterior.factor, with_own_constants(posterior, residuals)[0])
        self._deletion = _given_site_response(deletion, sites[0].domain, posterior, imt)
        self._groups = [np.searchsorted(rows, own[np.isin(own, rows)]) for own in groups]
        self._sites = sites
        self._with_records = lru_cache(2)(lambda site: sites[site].with_records(posterior))
        self._without = lru_cache(None)(lambda group: self._deletion.without(self._groups[group]))

    @cached_property
    def _weight_changes(self) -> np.ndarray:
        return self._deletion.weight_changes(self._groups)

    def screen(self, site: int) -> np.ndarray:
        """Return every group's change of the reference ruptures' mean: (scenario, group)."""
        return self._sites[site].of_reference(self._with_records(site)) @ self._weight_changes

    def effects(self, site: int, groups: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """Return some groups' `Influence.mean` and `Influence.sd`, with one axis of scenarios."""
        by_coefficient = self._with_records(site)
        of_reference = self._sites[site].of_reference(by_coefficient)
        changes, directions = zip(*map(self._without, groups), strict=True)
        mean = np.tensordot(by_coefficient, np.stack(changes, axis=-1), 1)
        sd = [np.linalg.norm(of_reference @ own, axis=1) for own in directions]
        return np.moveaxis(mean, 2, 0), np.column_stack(sd)


def _fitted_weights(plan: Plan, imt: str) -> dict[str, float]:
    """Return the weights of the model's IMTs in one of the table's."""
    weights, ordinates = defaultdict[str, float](float), plan.route.ordinates_of(imt)
    for ordinate in ordinates:
        for name, weight in plan.route.period_weights[ordinate].items():
            weights[name] += weight / len(ordinates)
    return weights


def _leading(
    screened: np.ndarray, groups: list[Group], relevance: np.ndarray
) -> tuple[list[int], dict[Group, np.ndarray]]:
    """Choose a site's groups. Also return by kind the largest effect of any other, by scenario."""
    sizes, chosen, others = np.abs(screened), [], {}
    for kind, count in KEPT.items():
        own = np.flatnonzero([group.kind == kind for group in groups])
        best = own[choose(relevance[:, None] * sizes[:, own], count)]
        chosen += best.tolist()
        if len(rest := np.setdiff1d(own, best)):
            others[Group(kind)] = sizes[:, rest].max(axis=1)
    return chosen, others


def _at_table_imt(
    weights: dict[str, float],
    fitted: Callable[[str], _AtFittedImt],
    sites: list[Scenarios],
    groups: list[Group],
) -> list[tuple[list[Group], np.ndarray, np.ndarray]]:
    """Return each site's groups, with their mean and sd as in `_AtFittedImt.effects`."""
    screened, means, sds = ([np.zeros(1)] * len(sites) for _ in range(3))
    for name, weight in weights.items():
        for site in range(len(sites)):
            screened[site] = screened[site] + weight * fitted(name).screen(site)
    leading = [_leading(one, groups, at.relevance) for one, at in zip(screened, sites, strict=True)]
    for name, weight in reversed(weights.items()):  # the last ones are still at hand
        for site, (chosen, _) in reversed(list(enumerate(leading))):
            mean, sd = fitted(name).effects(site, chosen)
            means[site], sds[site] = means[site] + weight * mean, sds[site] + weight * sd
    return [
        ([*(groups[number] for number in chosen), *others], *_with_others(mean, sd, others))
        for (chosen, others), mean, sd in zip(leading, means, sds, strict=True)
    ]


def _with_others(
    mean: np.ndarray, sd: np.ndarray, others: dict[Group, np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Fill the slots. The other groups' effect goes to the first coefficient, the constant."""
    count = sd.shape[1]
    mean, sd = (np.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, _SLOTS - count)]) for x in (mean, sd))
    for slot, sizes in enumerate(others.values(), count):
        mean[:, 0, :, slot] = sizes
    return _rounded(mean), _rounded(sd)


def _rounded(values: np.ndarray) -> np.ndarray:
    return (_STEP * np.rint(values / _STEP) + 0.0).astype(np.float16)


def _influence(domain: SimulationDomain) -> Influence:
    plan, patches = domain.plan, Patches.of(domain, _SIDES_AWAY)
    assert plan.model.kept is not None
    rows = groups_of(plan.model.kept.records)
    sites = [Scenarios.around(patches, site) for site in range(len(plan.sites))]
    fitted = lru_cache(1)(partial(_AtFittedImt, sites, list(rows.values())))
    found = [
        at_site
        for imt in progress.steps(plan.imts, "Leaving out sequences and stations")
        for at_site in _at_table_imt(_fitted_weights(plan, imt), fitted, sites, list(rows))
    ]
    groups, mean, sd = zip(*found, strict=True)
    used = list(dict.fromkeys(group for own in groups for group in own))
    numbers = [[*map(used.index, own), *[-1] * (_SLOTS - len(own))] for own in groups]
    outer, nodes = (len(plan.imts), len(sites)), (patches.node.shape[1], len(MAGNITUDES), _SLOTS)
    return Influence(
        groups=tuple(used),
        covariates=domain.covariates,
        patch=patches.patch.astype(np.int32),
        magnitudes=MAGNITUDES,
        group=np.reshape(numbers, (*outer, _SLOTS)).astype(np.int32),
        mean=np.reshape(mean, (*outer, *mean[0].shape[:2], *nodes)),
        sd=np.reshape(sd, (*outer, *nodes)),
    )
