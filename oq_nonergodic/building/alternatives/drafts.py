"""Finishing tables that share one set of alternatives, and one draw of the site term."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from oq_nonergodic.building.alternatives import dealing
from oq_nonergodic.building.alternatives.dealing import Deal
from oq_nonergodic.building.given_sigma.branches import SigmaBranches
from oq_nonergodic.building.given_sigma.classes import as_classes
from oq_nonergodic.building.request.options import TableOptions
from oq_nonergodic.building.site_scores import site_scores
from oq_nonergodic.errors import InputError
from oq_nonergodic.hazard import balancing
from oq_nonergodic.tables.alternatives import SITE_PROFILE, Alternatives, Node
from oq_nonergodic.tables.site_terms import DrawnSiteTerms
from oq_nonergodic.tables.table import Table

#: A typical relative change in the rates from one branch of a node to another.
_BRANCH_EFFECT = 0.7
#: A typical slope of ln rate against ln motion.
_SLOPE = 2.5
#: The site term is balanced against a model's terms at so many sites, and so many IMTs.
_MOST_BALANCED = 3


@dataclass(frozen=True)
class UndrawnSiteTerms:
    """Site terms that are yet to be drawn, with the ``node`` of their profiles.

    ``curves`` holds the first four fields of `DrawnSiteTerms`.
    """

    curves: np.ndarray
    curve_of_site: np.ndarray
    node: Node = Node.without_choice(SITE_PROFILE)  # noqa: RUF009
    fills_sigma: bool = False

    def drawn(self, profile: np.ndarray, scores: np.ndarray) -> DrawnSiteTerms:
        ln_levels, mean, sd, aleatory_sd = self.curves
        draws = self.curve_of_site, profile, scores, self.fills_sigma
        return DrawnSiteTerms(ln_levels, mean, sd, aleatory_sd, *draws)


@dataclass(frozen=True)
class Draft:
    """A table that still lacks its branches of ``sigma``, its ``site_terms``, and their weights.

    Its sigma is so far the root mean square of the branches. If it is of one among several models
    of a region, ``own_model`` has their node and its position there.
    """

    table: Table
    sigma: SigmaBranches | None = None
    site_terms: UndrawnSiteTerms | None = None
    own_model: tuple[Node, int] | None = None

    @property
    def nodes(self) -> Iterator[Node]:
        parts = (self.sigma, self.site_terms)
        yield from (part.node for part in parts if part is not None)
        yield from self.own_model[:1] if self.own_model else ()


def with_choice(nodes: Sequence[Node]) -> tuple[Node, ...]:
    """Return the distinct nodes that have several branches."""
    return tuple(node for node in dict.fromkeys(nodes) if len(node) > 1)


def check_options(nodes: Sequence[Node], draws_site_terms: bool, options: TableOptions) -> None:
    """Refuse realizations that cannot carry some alternatives, or a site term drawn with them."""
    if options.nine_branches and (with_choice(nodes) or draws_site_terms):
        raise InputError(
            "--nine-branches has fixed weights, and cannot carry branches of sigma, several "
            "models, --model site, or site terms with levels, profiles or an aleatory sd. Drop it."
        )
    dealing.check_enough(with_choice(nodes), options.realizations)


def finish(drafts: Sequence[Draft], options: TableOptions, with_tails: bool) -> list[Table]:
    """Return the finished tables. They must have the same sites, IMTs and realizations.

    ``with_tails`` is as in `deal`. It suits the hazard curves of a site term alone, but would waste
    the draws of a fitted model, or a simulation's events.
    """
    nodes = with_choice([node for draft in drafts for node in draft.nodes])
    undrawn = next((draft.site_terms for draft in drafts if draft.site_terms), None)
    check_options(nodes, undrawn is not None, options)
    if not nodes and undrawn is None:
        return [draft.table for draft in drafts]
    first, correlated = drafts[0].table, not options.independent_frequencies
    dealt = dealing.deal(nodes, first.realizations, options.seed, with_tails)
    scores = np.empty((0, 0, first.realizations), np.float32)
    if undrawn:
        scores = site_scores(
            dealt.weights, dealt.combination, first.imts, len(first.sites), options.seed, correlated
        )
    if shares := [balancing.hazard_shares(x.table) for x in drafts if _has_draws(x.table)]:
        order = balancing.balanced_order(_effects(dealt, scores, undrawn), np.concatenate(shares))
        dealt, scores = dealt.take(order), scores[..., order]
    return [_finished(draft, Alternatives(nodes, dealt.chosen), dealt, scores) for draft in drafts]


def _has_draws(table: Table) -> bool:
    return not table.is_site_only or table.site_terms is not None


def _effects(dealt: Deal, scores: np.ndarray, terms: UndrawnSiteTerms | None) -> np.ndarray:
    """Return how each realization's weight, branches and site term scale its rates, less 1.

    The axes are (realization, effect). A model's highest realizations should get a fair share of
    each effect, since a mean hazard rests on them.
    """
    factors = [np.ones(len(dealt.weights))]
    factors += [1 + _BRANCH_EFFECT * (own == x) for own in dealt.chosen for x in np.unique(own)]
    if terms:
        imts, sites = (_a_few(count) for count in scores.shape[:2])
        sd = terms.curves[2].mean(axis=(0, -1))[:, terms.curve_of_site]
        factors += [np.exp(_SLOPE * sd[i, j] * scores[i, j]) for i in imts for j in sites]
    weighted = np.array(factors).T * dealt.weights[:, None]
    return weighted / weighted.mean(axis=0) - 1


def _a_few(count: int) -> np.ndarray:
    return np.unique(np.linspace(0, count - 1, _MOST_BALANCED).round().astype(int))


def _finished(draft: Draft, alternatives: Alternatives, dealt: Deal, scores: np.ndarray) -> Table:
    table = draft.table
    if draft.own_model and len(node := draft.own_model[0]) > 1:
        own_model = alternatives.nodes.index(node), draft.own_model[1]
        alternatives = replace(alternatives, own_model=own_model)
    if draft.sigma and len(draft.sigma.node) > 1:
        classes = as_classes(draft.sigma, table.sigma, alternatives.of(draft.sigma.node))
        table = replace(table, sigma=replace(table.sigma, classes=classes))
    if terms := draft.site_terms:
        table = replace(table, site_terms=terms.drawn(alternatives.of(terms.node), scores))
    return replace(
        table, weights=dealt.weights, alternatives=alternatives if alternatives.nodes else None
    )
