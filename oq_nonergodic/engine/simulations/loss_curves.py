"""The loss at the mean rate of exceedance, over all the paths of a risk calculation.

Each path simulates T years. With w(e) the weight of the path of event e, the mean annual rate at
which a loss L is reached is

    rate(L) = sum of w(e) / T over the events with a loss of L or more.

The curve gives L at the return period 1 / rate. The engine's own "mean" curve instead averages the
paths' losses at each return period, which leaves out the variance between the paths.
"""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from oq_nonergodic.engine.jobs import run_notices
from oq_nonergodic.engine.simulations import MEAN_LOSS_CURVES

#: The engine's kinds of curve: the ending of their columns, and how they join a year's events.
_KINDS = {"ep": ("", None), "aep": ("_aep", "sum"), "oep": ("_oep", "max")}
_KEYS = ["agg_id", "loss_id"]


def losses_at(
    return_periods: np.ndarray,
    losses: np.ndarray,
    annual_rates: np.ndarray,
    amplification: Callable[[np.ndarray], np.ndarray] | None = None,
) -> np.ndarray:
    """Return the loss at some return periods, from events that each have a loss and a rate.

    As in the engine's curves, the loss is linear in ln period between events, zero below the
    shortest period, and NaN past the longest. ``amplification`` scales a loss by its period.
    """
    largest_first = np.argsort(-losses, kind="stable")
    largest_first = largest_first[annual_rates[largest_first] > 0]
    if not len(largest_first):
        return np.zeros(len(return_periods))
    periods = 1 / np.cumsum(annual_rates[largest_first])[::-1]
    rising = losses[largest_first][::-1] * (amplification(periods) if amplification else 1)
    curve = np.interp(np.log(return_periods), np.log(periods), rising)
    # The weights have single precision, so a period at either end is taken as inside.
    curve[return_periods < periods[0] * (1 - 1e-6)] = 0
    curve[return_periods > periods[-1] * (1 + 1e-6)] = np.nan
    return curve


def _curves(
    events: pd.DataFrame, columns: list[str], kinds: list[str], builder: Any
) -> pd.DataFrame:
    """Return one aggregate's curves, from its events' ``year``, ``rate`` and losses."""
    periods = builder.return_periods
    curves = {"return_period": periods}
    for ending, joined in (_KINDS[kind] for kind in kinds):
        rows = events
        if joined:  # the engine numbers the years on through all the paths
            rows = events.groupby("year").agg(dict.fromkeys(columns, joined) | {"rate": "first"})
        for column in columns:
            name = ("loss" if column == "losses" else column) + ending
            arguments = periods, rows[column].to_numpy(float), rows["rate"].to_numpy()
            curves[name] = losses_at(*arguments)
            if builder.pla_factor:
                curves[f"pla_{name}"] = losses_at(*arguments, builder.pla_factor)
    return pd.DataFrame(curves)


def _store(store: Any, oq: Any, by_event: pd.DataFrame, counts: np.ndarray) -> None:
    from openquake.calculators import post_risk

    builder = post_risk.get_loss_builder(store, oq, num_events=counts)
    if not builder.return_periods.all():  # return_periods = 0 turns the curves off
        return
    events = store["events"][:][by_event["event_id"].to_numpy()]
    rates = np.asarray(builder.weights, dtype=float)[events["rlz_id"]] / builder.eff_time
    by_event = by_event.assign(year=events["year"], rate=rates)
    others = {*_KEYS, "event_id", "rlz_id", "variance", "year", "rate"}
    columns = [name for name in by_event if name not in others and not name.startswith("dmg_")]
    kinds = oq.aggregate_loss_curves_types.split(", ")
    curves = {key: _curves(rows, columns, kinds, builder) for key, rows in by_event.groupby(_KEYS)}
    store.create_df(MEAN_LOSS_CURVES, pd.concat(curves, names=_KEYS).reset_index(_KEYS))


def store_curves(
    stock: Callable[..., Any], store: Any, oq: Any, by_event: pd.DataFrame, counts: np.ndarray
) -> Any:
    """Store the losses at the mean rate wherever the engine has stored a curve for each path."""
    built = stock(store, oq, by_event, counts)
    if run_notices.is_of_our_job(store) and len(counts) > 1 and "aggcurves" in store.hdf5:
        _store(store, oq, by_event, counts)
    return built


def _aggregates(assets: Any, oq: Any) -> Any:
    """Return the assets' aggregates for each entry of ``aggregate_by``, and those ones' tags."""
    has_limit = "max_aggregations" in inspect.signature(assets.build_aggids).parameters  # 3.23
    return assets.build_aggids(oq.aggregate_by, *([oq.max_aggregations] if has_limit else []))


def export(key: tuple[str, str], store: Any) -> list[str]:
    """Write a CSV file for the whole portfolio, and one for each entry of ``aggregate_by``."""
    from openquake.baselib import writers
    from openquake.risklib.scientific import LOSSTYPE

    oq, curves = store["oqparam"], store.read_df(MEAN_LOSS_CURVES)
    numbers, tags = _aggregates(store["assetcol"], oq)
    curves.insert(0, "loss_type", [LOSSTYPE[number] for number in curves.pop("loss_id")])
    whole: tuple[list[str], list[int]] = [], [len(store["agg_values"]) - 1]
    paths = []
    for names, own in (whole, *zip(oq.aggregate_by, numbers, strict=True)):
        rows = curves[curves["agg_id"].isin(own)]
        labels = {name: [tags[one][i] for one in rows["agg_id"]] for i, name in enumerate(names)}
        rows = rows.assign(**labels)[[*names, *curves.columns.drop("agg_id")]]
        paths.append(store.export_path(f"{'-'.join([MEAN_LOSS_CURVES, *names])}.{key[1]}"))
        writers.CsvWriter(fmt=writers.FIVEDIGITS).save(rows, paths[-1], comment=store.metadata)
    return paths
