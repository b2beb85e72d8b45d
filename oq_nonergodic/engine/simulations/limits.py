"""What a simulation with our branches is refused for, and what its user must be told."""

from collections.abc import Iterable, Iterator
from typing import Any

from oq_nonergodic.engine import patches
from oq_nonergodic.engine.gsim.nesting import adjusting_in
from oq_nonergodic.engine.patches import catalogue
from oq_nonergodic.engine.simulations import MEAN_LOSS_CURVES
from oq_nonergodic.errors import InputError, counted
from oq_nonergodic.notices import Notice
from oq_nonergodic.tables.table import MARGINAL

#: The engine keeps the number of an event's path in 16 bits, and does not check.
MOST_PATHS = 2**16
#: Fewer realizations are not stratified, and stand poorly for the marginal distribution.
_ENOUGH_REALIZATIONS = 30
_WITH_LOSS_CURVES = ("event_based_risk", "event_based_damage", "ebrisk", "post_risk")
_NINE_BRANCHES = (
    "Nine branches leave a part of the epistemic variance in sigma. A simulation draws that part "
    "anew at each site, although neighbouring sites share it."
)


def _has_nine_branches(gsims: Any) -> bool:
    return any(gsim.table_file.table.remainder_in_sigma for gsim in adjusting_in(gsims))


def has_loss_curves(oq: Any) -> bool:
    """Tell whether the engine will give a job a loss curve for each logic-tree path."""
    is_wanted = oq.calculation_mode in _WITH_LOSS_CURVES and oq.return_periods != [0]
    return is_wanted and not oq.collect_rlzs


def is_simulation(oq: Any) -> bool:
    """Tell whether a job simulates events, or works on those of its parent."""
    return oq.calculation_mode.startswith(("event_based", "scenario", *_WITH_LOSS_CURVES))


def is_conditioned(oq: Any) -> bool:
    """Tell whether a job conditions its fields on the motions at stations."""
    return "station_data" in oq.inputs


def check_paths(paths: int, remedy: str) -> None:
    """Refuse a simulation with more paths than the engine can tell apart."""
    if paths > MOST_PATHS:
        raise InputError(
            f"The simulation has {paths:,} logic-tree paths, and the engine can number "
            f"{MOST_PATHS:,}. It would give the other paths' events the wrong weights. {remedy}"
        )


def check_marginal(oq: Any) -> None:
    """Refuse the marginal branch in a job that conditions its fields."""
    if is_conditioned(oq):
        raise InputError(
            "The marginal branch cannot be conditioned on stations (station_data_file): the engine "
            "would not carry the source and regional terms from the stations to the other sites. "
            "Use the realizations: leave out --marginal."
        )


def check_nine_branches(oq: Any) -> None:
    """Refuse nine branches where the motions of several sites act together."""
    if oq.job_type == "risk" or is_conditioned(oq):
        raise InputError(
            f"{_NINE_BRANCHES} So a portfolio's large losses, and a field's response to stations, "
            "would be too small. Use the realizations: leave out --nine-branches."
        )


def check_branches(oq: Any, tree: Any) -> None:
    """Refuse the branches from which the engine would simulate wrong fields."""
    for branch in tree.branches:
        realizations = {gsim.realization for gsim in adjusting_in(branch.gsim)}
        if MARGINAL in realizations:
            check_marginal(oq)
            patches.require(catalogue.MARGINAL_EVENTS)
        if _has_nine_branches(branch.gsim):
            check_nine_branches(oq)
        if len(realizations) > 1:
            raise InputError(
                "A branch of this simulation averages several realizations, as with "
                "collapse_gsim_logic_tree or AvgGMPE. Its fields would lack the variance between "
                'them. For a single branch, use realization = "marginal".'
            )


def notices_of(oq: Any, tree: Any, ancestors: Iterable[Any] = ()) -> Iterator[Notice]:
    """Yield what a user must know to read a simulation's results, which may be its ancestors'."""
    gsims = adjusting_in([branch.gsim for branch in tree.branches])
    has_realizations = len({gsim.realization for gsim in gsims} - {MARGINAL}) > 1
    if has_realizations and has_loss_curves(oq):
        yield Notice(
            "mean-loss-curve",
            'The engine\'s "mean" loss curve, in aggcurves-stats, averages the losses of the '
            "realizations at each return period. That leaves out the variance between them, so it "
            f"can be far too low. Use the output {MEAN_LOSS_CURVES}, which has the loss at the "
            "mean rate of exceedance. The quantiles also hold the noise of each realization's own "
            "events, so they spread too widely unless it simulates many times the return period.",
        )
    if has_realizations and any(map(is_conditioned, [oq, *ancestors])):
        yield Notice(
            "stations-keep-weights",
            "Each realization is conditioned on the stations, but keeps its prior weight. So the "
            "stations do not correct the source, path and site terms: the mean field stays too "
            "close to the model's own, and the realizations spread too widely. To correct them, "
            "add the stations' records to the model with `oq-nonergodic update`, and use that "
            "model. If it has this earthquake's records already, the weights are right.",
        )
    marginal = [
        gsim.table_file.table.realizations for gsim in gsims if gsim.realization == MARGINAL
    ]
    if _has_nine_branches(gsims):
        yield Notice(
            "nine-branches-simulated",
            f"{_NINE_BRANCHES} Each site's motions are right, but do not use them for losses.",
        )
    elif marginal and min(marginal) < _ENOUGH_REALIZATIONS:
        yield Notice(
            "few-realizations",
            "Each event of the marginal branch draws one of its table's realizations, and a table "
            f"has only {counted(min(marginal), 'realization')}. The results depend on the luck of "
            f"those few. Build it with {_ENOUGH_REALIZATIONS} or more.",
        )
