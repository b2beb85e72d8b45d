"""Filling a world's parts from the posterior, and the exact moments that go with them."""

import itertools
import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from oq_nonergodic.errors import InputError
from oq_nonergodic.model import correlation
from oq_nonergodic.model.borrowing import Family, families
from oq_nonergodic.model.moments import Predictor, level_moments, selection
from oq_nonergodic.model.sampling import Sampler, correlated_noise
from oq_nonergodic.model.terms import SITE_REGION, SOURCE_REGION, Term
from oq_nonergodic.tables import stratification
from oq_nonergodic.tables.grid import Grid
from oq_nonergodic.tables.options import TableOptions
from oq_nonergodic.tables.parts import Parts
from oq_nonergodic.tables.stations import describe_nearby
from oq_nonergodic.tables.world import World

#: Miller and Rice's (1983) three points, as Kotha and Traversa print them: (sds, weight).
_THREE_POINTS = ((-1.732, 0.167), (0.0, 0.666), (1.732, 0.167))
_NINE = list(itertools.product(_THREE_POINTS, repeat=2))
NINE_WEIGHTS = np.array([path[1] * source[1] for path, source in _NINE])
_NINE_SCORES = {
    SITE_REGION: np.array([path[0] for path, _ in _NINE]),
    SOURCE_REGION: np.array([source[0] for _, source in _NINE]),
}
_KEPT_BITS = 11
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Drawn:
    """The parts, their strata, and if asked for, the exact moments on each site's grid.

    ``variance_left`` is the share of each IMT's epistemic variance, for sources around the sites,
    that the model's added records leave. ``nearby`` describes stations that sites do not take.
    """

    parts: Parts
    strata: np.ndarray | None
    mean: np.ndarray | None
    covariance: np.ndarray | None
    variance_left: dict[str, float]
    nearby: list[dict[str, Any]]


def _nine_branches(world: World, family: Family) -> Iterator[tuple[str, dict[Term, np.ndarray]]]:
    """Yield the regional terms at their three points each, and the other terms at their means."""
    if not set(_NINE_SCORES) <= {term.index for term in world.terms}:
        raise InputError(
            "--nine-branches needs a model with source and site regions (--preset kotha)."
        )
    levels = {term: np.arange(world.network.size(term.index)) for term in world.terms}
    for imt in family.members:
        found = level_moments(world.model, family, imt, world.network, levels)
        yield (
            imt,
            {
                term: moments.total_mean[:, None]
                + np.outer(
                    np.sqrt(moments.total_variance), _NINE_SCORES.get(term.index, np.zeros(9))
                )
                for term, moments in found.items()
            },
        )


def _known_site_terms(
    world: World, names: Sequence[str], options: TableOptions, generator: np.random.Generator
) -> np.ndarray:
    """Return draws of the user's site term, with axes (IMT, site, realization)."""
    mean, sd = options.known_site_term or (0.0, 0.0)
    if options.nine_branches:
        return np.full((len(names), len(world.sites), 9), mean)
    matrix = np.eye(len(names))
    if not options.independent_frequencies:
        matrix = correlation.matrix(world.model.correlation, "station", names)
    return mean + sd * correlated_noise(matrix, (len(world.sites), options.realizations), generator)


def _round(values: np.ndarray) -> None:
    """Round float32 values in place to 1 part in 4,000, which halves their size when compressed."""
    dropped = 23 - _KEPT_BITS
    bits = values.view(np.uint32)
    bits += np.uint32(1 << (dropped - 1))
    bits &= np.uint32(0xFFFFFFFF << dropped & 0xFFFFFFFF)


def draw_parts(
    world: World, names: Sequence[str], options: TableOptions, exact_on: Grid | None
) -> Drawn:
    """Draw a world at the model's IMTs ``names``, with exact moments on the grids ``exact_on``."""
    model, network, coherent = world.model, world.network, not options.independent_frequencies
    count = len(NINE_WEIGHTS) if options.nine_branches else options.realizations
    generator, parts = np.random.default_rng(options.seed), world.empty_parts(len(names), count)
    sampler = Sampler(model, names, network, count, generator, coherent)
    known = _known_site_terms(world, names, options, generator)
    known_mean, known_sd = options.known_site_term or (0.0, 0.0)
    parts.site[:, :, 0] += known

    stratified = count >= stratification.MIN_REALIZATIONS
    leading = world.leading_designs(options.max_distance) if stratified or model.added else {}
    pairs = world.nearby_stations()
    at_stations = {
        term: selection(network, term.index, pairs[:, 1])
        for term in world.terms
        if term.site_specific and len(pairs)
    }
    variance_left, station_terms = dict.fromkeys(names, 1.0), {}
    on_grid = world.designs(*parts.pairs(exact_on), by_channel=True) if exact_on else {}
    to_channel = np.eye(len(world.covariates))[[world.channel(term) for term in world.terms]]
    strata = np.zeros(parts.shift.shape, dtype=np.int16)
    means, covariances, done = {}, {}, 0
    for family in families(model, names, coherent):
        along, at_nodes, of_stations = (
            Predictor(model, family, network, designs) if designs else None
            for designs in (leading, on_grid, at_stations)
        )
        for imt, draws in (
            _nine_branches(world, family) if options.nine_branches else sampler.draw(family)
        ):
            band = list(names).index(imt)
            world.deposit(parts, band, draws)
            if along and model.added:
                variance_left[imt] = along.variance_left(imt)
            if of_stations:
                exact = of_stations.at(imt)
                station_terms[imt] = exact.total_mean, np.sqrt(exact.total_variance)
            if along and stratified:
                drawn = known[band] + sum(matrix @ draws[term] for term, matrix in leading.items())
                exact = along.at(imt)
                target = exact.total_mean + known_mean, exact.total_variance + known_sd**2
                strata[band], parts.shift[band] = stratification.stratify(drawn, *target)
            if at_nodes:
                exact = at_nodes.at(imt)
                means[imt] = exact.mean.T @ to_channel
                covariances[imt] = to_channel.T @ exact.covariance.transpose(2, 0, 1) @ to_channel
                means[imt][:, 0] += known_mean
                covariances[imt][:, 0, 0] += known_sd**2
            done += 1
            if len(names) > 4 and (done % 10 == 0 or done == len(names)):
                log.info("Sampled %d of %d IMTs.", done, len(names))
    for values in (parts.source, parts.cells):
        _round(values)
    with_records = {imt: station_terms[imt] for imt in station_terms if model.records_at(imt)}
    shown = with_records or station_terms
    nearby = describe_nearby(model.network, world.sites, pairs, shown) if shown else []
    sampled = Drawn(parts, strata if stratified else None, None, None, variance_left, nearby)
    if exact_on is None:
        return sampled
    shape = len(names), len(world.sites), exact_on.rows, exact_on.columns, len(world.covariates)
    mean, covariance = (
        np.array([x[imt] for imt in names], np.float32) for x in (means, covariances)
    )
    return replace(sampled, mean=mean.reshape(shape), covariance=covariance.reshape(*shape, -1))
