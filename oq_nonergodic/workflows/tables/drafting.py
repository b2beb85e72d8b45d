"""From requests to their tables, which share one set of alternatives and of site terms."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from oq_nonergodic import imts, listeners, notices
from oq_nonergodic.building.alternatives import drafts
from oq_nonergodic.building.alternatives.drafts import Draft
from oq_nonergodic.building.alternatives.site_only import SitePlan, site_only_draft, undrawn_terms
from oq_nonergodic.building.pipeline import build_table
from oq_nonergodic.building.request.options import WHOLE, TableOptions
from oq_nonergodic.building.request.table_request import TableRequest
from oq_nonergodic.building.request.unused import (
    Reasons,
    check_used,
    unused_by_null,
    unused_by_site,
)
from oq_nonergodic.building.site_term_draws import drawn_site_terms
from oq_nonergodic.building.site_terms.curves import SiteTerms
from oq_nonergodic.engine.gsim import backbone as backbones
from oq_nonergodic.errors import InputError, listing
from oq_nonergodic.tables.alternatives import Node
from oq_nonergodic.tables.null import null_table
from oq_nonergodic.tables.site_terms import DrawnSiteTerms
from oq_nonergodic.tables.table import Table
from oq_nonergodic.tables.text.cautions import cautions
from oq_nonergodic.workflows.tables import site_planning
from oq_nonergodic.workflows.tables.planning import Planner, realization_weights
from oq_nonergodic.workflows.tables.regions import is_fitted, is_null, is_site

#: The node of a region's models, and one table's position there.
OwnModel = tuple[Node, int] | None


@dataclass
class Drafts:
    """Some tables on their way. The dictionaries go by a table's position among the ``requests``.

    ``options`` has the number of realizations that all will have. ``warnings`` holds those that
    arose for each table, which it records so that a report can repeat them.
    """

    requests: Sequence[TableRequest]
    own_models: Sequence[OwnModel]
    options: TableOptions
    planners: dict[int, Planner]
    site_plans: dict[int, SitePlan] = field(default_factory=dict)
    warnings: dict[int, list[notices.Notice]] = field(default_factory=dict)
    #: The user's site terms, and the draws that the first fitted table holds among its own terms.
    _shared: tuple[SiteTerms, DrawnSiteTerms | None] | None = None

    @classmethod
    def of(cls, requests: Sequence[TableRequest], own_models: Sequence[OwnModel] = ()) -> "Drafts":
        """Check all that can be checked before a fitted model's terms are drawn."""
        planners = {i: Planner(one) for i, one in enumerate(requests) if _needs_planner(one)}
        new = cls(requests, own_models or [None] * len(requests), requests[0].options, planners)
        if requests[0].job or not planners:  # a lone fitted table checks its own, after its sites
            check_used(new.options, requests[0].shape, [*map(new._unused, range(len(requests)))])
        for position, request in enumerate(requests):
            if is_site(request.model):
                with listeners.recorded_warnings() as new.warnings[position]:
                    new.site_plans[position] = site_planning.plan_site_only(request)
        nodes = drafts.with_choice(new._known_nodes())
        if new._is_site_study:
            count = site_planning.default_realizations(nodes, new.options)
            new.options = replace(new.options, realizations=count)
        drafts.check_options(nodes, False, new.options)
        return new

    @property
    def _is_site_study(self) -> bool:
        """Whether a job of hazard curves has no fitted model, so that all is in the site term."""
        job = self.requests[0].job
        return bool(job and job.gives_curves) and not any(is_fitted(x.model) for x in self.requests)

    def _unused(self, position: int) -> Reasons:
        if position in self.planners:
            return self.planners[position].unused_options()
        unused = unused_by_null if is_null(self.requests[position].model) else unused_by_site
        return unused(self.options)

    def _known_nodes(self) -> list[Node]:
        """Return the nodes that are known before any fitted model's table is planned."""
        plans = self.site_plans.values()
        return [
            *(own[0] for own in self.own_models if own),
            *(plan.given_sigma.node for plan in plans),
            *(plan.own_site_terms.node for plan in plans if plan.own_site_terms),
        ]

    @property
    def realizations(self) -> int:
        """The number of realizations of each table but the null model's."""
        is_all_null = all(is_null(request.model) for request in self.requests)
        return 1 if is_all_null else len(realization_weights(self.options))

    def finish(self) -> list[Table]:
        """Build the tables, and give the warnings that hold whatever backbone a branch names."""
        drafted = {position: self._fitted(position) for position in list(self.planners)}
        drafted |= {position: self._site_only(position) for position in self.site_plans}
        tables = drafts.finish([*drafted.values()], self.options, with_tails=self._is_site_study)
        finished = dict(zip(drafted, tables, strict=True))
        for position, table in finished.items():
            notices.give(*cautions(table, with_backbone=False))
            warnings = tuple(self.warnings[position])
            finished[position] = table.with_origin(replace(table.origin, warnings=warnings))
        return [finished.get(i) or _null_table(one) for i, one in enumerate(self.requests)]

    def _fitted(self, position: int) -> Draft:
        with listeners.recorded_warnings() as self.warnings[position]:
            plan = self.planners.pop(position).plan()  # which frees its model afterwards
            terms, sigma = plan.own_site_terms, plan.sigma_branches
            apart = undrawn_terms(terms, plan.route) if terms and not terms.is_plain else None
            nodes = [*self._known_nodes(), *(one.node for one in (sigma, apart) if one)]
            drafts.check_options(nodes, apart is not None, self.options)
            table = build_table(plan)
            if terms and self.site_plans and not self._shared:
                self._shared = terms, drawn_site_terms(plan, table)
        return Draft(table, sigma, apart, self.own_models[position])

    def _site_only(self, position: int) -> Draft:
        plan, drawn = self.site_plans[position], None
        if self._shared:
            terms, drawn = self._shared
            plan = site_planning.with_site_terms(plan, terms)
            with listeners.recorded_warnings() as warnings:
                _warn_of_specific_terms(self.requests[position])
            self.warnings[position] += warnings
        draft = site_only_draft(plan, realization_weights(self.options), drawn)
        return replace(draft, own_model=self.own_models[position])


def _needs_planner(request: TableRequest) -> bool:
    if request.job:
        return is_fitted(request.model)
    if is_site(request.model) and request.psa_residuals:
        raise InputError("--psa-residuals is for PGA and SA from an EAS model. Drop it.")
    return not is_site(request.model)  # only a job can take the null model


def _warn_of_specific_terms(request: TableRequest) -> None:
    if request.job and request.options.site_terms_replace != WHOLE:
        notices.warn(
            "site-terms-taken-as-whole",
            f"In {listing(request.job.regions)}, your site terms are the whole site effect, since "
            "the model's regional site effect does not apply there. If they are a complete site "
            "response, add --site-terms-replace whole, and every region has the same.",
        )


def _null_table(request: TableRequest) -> Table:
    assert request.backbone is not None
    lon, lat, _ = np.asarray(request.sites).T
    spelled = [imts.parse(imt) or imt for imt in request.imts]
    text, files = backbones.embed(request.backbone)
    table = null_table(lon, lat, spelled, text, request.options.lookup_for(len(lon)))
    return replace(table, backbone_files=files)
