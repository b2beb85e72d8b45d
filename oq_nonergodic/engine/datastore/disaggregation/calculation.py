"""The contributions to a whole calculation's curves, or the reason that it has none."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np

from oq_nonergodic.engine.datastore import datastores
from oq_nonergodic.engine.datastore.disaggregation.families import Region, regions_of
from oq_nonergodic.engine.datastore.disaggregation.stored import Stored
from oq_nonergodic.engine.datastore.disaggregation.summing import Settings, Sums
from oq_nonergodic.hazard.contributions import Contributions, adds_up, ln_levels_for
from oq_nonergodic.hazard.result import NOT_DISAGGREGATED, Hazard
from oq_nonergodic.tables.table import FEW_SITES

#: A site's ruptures are sampled down to the first number, or to the next if that does not add up.
SAMPLE_SIZES = (20_000, 80_000)
#: That is judged between these annual rates.
_JUDGED = 1e-7, 1e-1
log = logging.getLogger(__name__)


def _obstacle(hazard: Hazard) -> str:
    """Say why a calculation cannot be disaggregated, if that is plain beforehand."""
    if len(hazard.sites) > FEW_SITES:
        return f"the calculation has more than {FEW_SITES} sites"
    if hazard.calculations[0]["amplification"]:
        return "the curves are amplified, and the ruptures' motions are on rock"
    if hazard.columns is None:
        return "the engine kept no ruptures, as when max_sites_disagg is below the number of sites"
    return ""


def _set_weights(regions: list[Region], count: int) -> np.ndarray:
    """Return the weight of the paths through each set of source groups, at its heaviest IMT."""
    weights = [family.weight for region in regions for family in region.families]
    return np.sum(weights, axis=0).max(axis=1) if weights else np.zeros(count)


def _sum_up(
    stored: Stored, regions_by_site: list[list[Region]], settings: Settings, size: int
) -> Contributions:
    by_site = []
    for site, regions in enumerate(regions_by_site):
        sets = sum(len(region.source_sets) for region in regions)
        sums, sample = Sums(settings), stored.sample(site, _set_weights(regions, sets), size)
        for region in regions:
            sums.add_region(region, sample)
        by_site.append(sums.arrays())
    arrays = {name: np.stack([one[name] for one in by_site]) for name in by_site[0]}
    return Contributions(settings.ln_levels, **arrays)


def _is_enough(found: Contributions, hazard: Hazard) -> bool:
    """Tell whether a sample reproduces the curves at the rates that most reports ask for."""
    for name, rates in (("mean", hazard.mean), ("ergodic", hazard.ergodic)):
        if rates is not None:
            is_judged = (rates >= _JUDGED[0]) & (rates <= _JUDGED[1])
            if not adds_up(found, name, hazard.levels, rates)[is_judged].all():
                return False
    return True


def _contributions(store: Any, hazard: Hazard) -> Contributions:
    assert hazard.columns is not None
    (paths, label_of_site), oq = hazard.columns, store["oqparam"]
    imts, stored = list(oq.imtls), Stored(store, paths.group_set)
    by_label = {label: regions_of(paths, label, imts) for label in set(label_of_site)}
    to_geometric_mean = bool(oq.horiz_comp_to_geom_mean)
    settings = Settings(imts, ln_levels_for(hazard.levels), oq.truncation_level, to_geometric_mean)
    for size in SAMPLE_SIZES:
        found = _sum_up(stored, [by_label[label] for label in label_of_site], settings, size)
        if stored.most_at_a_site() <= size or _is_enough(found, hazard):
            break
    return found


def with_contributions(hazard: Hazard) -> Hazard:
    """Add to one calculation its `Contributions`, or under `NOT_DISAGGREGATED` why it has none.

    They are not yet checked against its curves: `adds_up` does that.
    """
    (about,) = hazard.calculations
    if NOT_DISAGGREGATED in about:  # it comes from a results folder
        return hazard
    found, reason = None, _obstacle(hazard)
    if not reason:
        with datastores.opened(about["datastore"]) as store:
            try:
                found = _contributions(datastores.rate_holder(store), hazard)
            except (
                Exception
            ) as error:  # any GSIM may fail in its own way, and the curves still hold
                log.debug("The disaggregation failed.", exc_info=True)
                reason = f"the GSIMs cannot be evaluated on the ruptures that were kept ({error})"
    described = about | {NOT_DISAGGREGATED: reason}
    return replace(hazard, contributions=found, calculations=(described,), columns=None)
