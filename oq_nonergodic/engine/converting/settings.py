"""The settings that a converted job needs, and those that would spoil its results."""

import math
from collections.abc import Iterator, Sequence, Set
from dataclasses import dataclass

from oq_nonergodic.engine.converting.ergodic_job import ErgodicJob
from oq_nonergodic.engine.converting.trees import ANY_REGION
from oq_nonergodic.engine.jobs.collapsing import SAFE_POINTSOURCE_DISTANCE, pointsource_distance
from oq_nonergodic.engine.simulations.limits import is_conditioned
from oq_nonergodic.errors import InputError

#: A sampled tree gets at least so many samples for each realization.
_SAMPLES_PER_REALIZATION = 10
#: A tree with more paths, or more rates of paths at all its sites and levels, is sampled instead.
_MOST_PATHS, _MOST_RATES, _SAMPLES = 100_000, 400_000_000, 10_000


@dataclass(frozen=True)
class Change:
    """A setting's new value, or None to remove it, and why."""

    key: str
    value: str | None
    reason: str


def _pointsource_distance(study: ErgodicJob, regions: Sequence[str]) -> Iterator[Change]:
    distances = {
        region: pointsource_distance(study.oq, ANY_REGION if study.has_one_gsim else region)
        for region in regions
    }
    short = [region for region in regions if distances[region] < SAFE_POINTSOURCE_DISTANCE]
    reason = (
        f"at {min(distances.values()):g} km the engine merges ruptures close enough to move "
        "branches by more than 1%"
    )
    if len(short) == len(study.branches):
        yield Change("pointsource_distance", f"{SAFE_POINTSOURCE_DISTANCE:g}", reason)
    elif short:
        new = dict(study.oq.pointsource_distance) | dict.fromkeys(short, SAFE_POINTSOURCE_DISTANCE)
        yield Change("pointsource_distance", repr(new), reason)


def _samples(study: ErgodicJob, realizations: int, least_weight: float = 1.0) -> Iterator[Change]:
    """Yield a whole number of samples for each realization, and enough to take the lightest."""
    for_the_lightest = min(math.ceil(1 / least_weight), _SAMPLES) if least_weight else 0
    samples, least = study.samples, max(_SAMPLES_PER_REALIZATION * realizations, for_the_lightest)
    enough = realizations * math.ceil(max(samples, least) / realizations)
    if samples and samples != enough and realizations > 1:
        reason = f"{samples} samples cannot give all {realizations} realizations an equal share"
        if not math.isclose(least_weight * realizations, 1):
            reason = f"{samples} samples cannot give all {realizations} realizations their shares"
        if samples < least:
            reason = f"{samples} samples are too few for the mean over {realizations} realizations"
        yield Change("number_of_logic_tree_samples", str(enough), reason)
        if study.oq.oversampling == "forbid":
            yield Change("oversampling", "tolerate", "there may now be more samples than paths")


def spoiling(
    study: ErgodicJob, regions: Sequence[str], realizations: int, least_weight: float
) -> Iterator[Change]:
    """Yield the changes to settings that would give poor non-ergodic results.

    ``regions`` are those whose medians now depend on where a rupture lies. ``least_weight`` is that
    of the lightest realization.
    """
    oq = study.oq
    if not study.gives_curves:
        return
    if regions and oq.ps_grid_spacing:
        yield Change(
            "ps_grid_spacing",
            None,
            "it moves ruptures, on whose position the median now depends; the engine has one "
            "value for all the regions",
        )
    yield from _pointsource_distance(study, regions) if regions else ()
    yield from _samples(study, realizations, least_weight)


def without_amplification(study: ErgodicJob) -> Iterator[Change]:
    """Yield the changes that turn off the engine's amplification, and keep the curves' levels."""
    reasons = dict.fromkeys(
        ("amplification_csv", "amplification_file"), "its functions are the site terms now"
    ) | dict.fromkeys(
        ("amplification_method", "vs30_tolerance", "soil_intensities"),
        "the tables give the motions on soil, and the engine amplifies nothing",
    )
    yield from (Change(key, None, why) for key, why in reasons.items() if key in study.settings)
    if levels := study.soil_levels:
        reason = "the curves are on soil, so they take the levels of soil_intensities"
        yield Change("intensity_measure_types_and_levels", repr(levels), reason)


def _has_more_paths(study: ErgodicJob, realizations: int) -> bool:
    return realizations > 1 or bool(study.model_branches)


def _paths(study: ErgodicJob, realizations: int, sites: int, given: Set[str]) -> Iterator[Change]:
    oq, paths = study.oq, study.paths * realizations
    if study.samples or not _has_more_paths(study, realizations):
        return
    samples = realizations * math.ceil(_SAMPLES / realizations)
    if "number_of_logic_tree_samples" in given:
        samples = oq.number_of_logic_tree_samples
    too_many = paths > _MOST_PATHS or paths * sites * oq.imtls.size > _MOST_RATES
    can_sample = samples and study.gives_curves and not study.has_imt_weights
    if too_many and can_sample and paths > _SAMPLES:
        reason = f"the {paths:,} paths are too many to enumerate"
        yield Change("number_of_logic_tree_samples", str(samples), reason)
    elif paths > oq.max_potential_paths:
        reason = f"each of the {study.paths:,} paths now has {realizations} realizations"
        if study.model_branches:
            reason = "each model has branches of its own"
        yield Change("max_potential_paths", str(paths), reason)


def required(study: ErgodicJob, realizations: int, sites: int, given: Set[str]) -> Iterator[Change]:
    """Yield the changes without which the job would not run, or would mean something else.

    ``given`` names the settings that the user chose for this conversion.
    """
    yield from _paths(study, realizations, sites, given)
    if not _has_more_paths(study, realizations):
        return
    if not (study.oq.hazard_stats() or study.oq.individual_rlzs):
        key = "mean_hazard_curves" if "mean_hazard_curves" in study.settings else "mean"
        yield Change(key, "true", "the engine needs a statistic, or all the curves, of many paths")
    if study.oq.collapse_gsim_logic_tree:
        yield Change("collapse_gsim_logic_tree", None, "it would average the realizations away")
    if study.oq.rlz_index is not None:
        yield Change("rlz_index", None, "the paths have other numbers now")


def planned_samples(study: ErgodicJob, realizations: int, given: Set[str], keeps_own: bool) -> int:
    """Return how many paths the converted job will sample, unless its many sites force more."""
    changes = list(_paths(study, realizations, 1, given))
    if study.gives_curves and not keeps_own and "number_of_logic_tree_samples" not in given:
        changes += _samples(study, realizations)
    new = {change.key: change.value for change in changes}
    return int(new.get("number_of_logic_tree_samples") or study.samples)


def check_simulation(study: ErgodicJob) -> None:
    """Refuse a simulation that asks for samples of a logic tree, where the engine takes none.

    Its rates would be too high or too low by the ratio of its paths to its samples.
    """
    samples = study.oq.number_of_logic_tree_samples
    if samples and not study.samples and not study.gives_curves:
        raise InputError(
            f"The job has number_of_logic_tree_samples = {samples} and no tree of source models. "
            "The engine then simulates every path, but weighs the events as if it had sampled, so "
            "the results are wrong. Add --param number_of_logic_tree_samples=0, or give the job "
            "a source_model_logic_tree_file."
        )


def simulation_note(study: ErgodicJob, realizations: int, is_marginal: bool) -> list[str]:
    """Say what a table's realizations do to a job that simulates ground motions."""
    if study.gives_curves or realizations == 1:
        return []
    if is_marginal:
        return [
            f"Each simulated event draws one of the {realizations} realizations, for all its sites "
            "and IMTs. The results are the mean over the realizations, without their fractiles."
        ]
    if study.samples:
        return [f"The job's {study.samples:,} samples share the {realizations} realizations."]
    note = (
        f"Each realization has its own simulated events, so the job has {realizations} times as "
        "many."
    )
    if study.oq.investigation_time:
        note += f" In an export, they cover {realizations} times as many years."
    cheaper = " --marginal keeps their number, and gives the mean results without fractiles."
    return [note if is_conditioned(study.oq) else note + cheaper]
