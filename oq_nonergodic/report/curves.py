"""Statistics of hazard curves, and the motions at chosen annual rates."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from oq_nonergodic import imts
from oq_nonergodic.engine.hazard import Hazard
from oq_nonergodic.geometry import cartesian
from oq_nonergodic.tables.stratification import normal_scores

FRACTILES = (0.05, 0.16, 0.5, 0.84, 0.95)
RETURN_PERIODS = (475.0, 2475.0, 10_000.0)
_MIN_REALIZATIONS = 10
#: The two means are worth a note from this relative difference in motion.
_NOTABLE = 5e-4


def fractile_name(fractile: float) -> str:
    return f"fractile_{100 * fractile:g}"


def weighted_fractiles(
    values: np.ndarray, weights: np.ndarray, fractiles: Sequence[float]
) -> np.ndarray:
    """Return fractiles along the last axis, as the engine defines them, on a new first axis.

    They are linear in the cumulative weight of the sorted values.
    """
    order = np.argsort(values, axis=-1)
    ordered, cumulative = np.take_along_axis(values, order, -1), np.cumsum(weights[order], -1)
    found = []
    for fractile in fractiles:
        upper = np.minimum((cumulative < fractile).sum(-1, keepdims=True), len(weights) - 1)
        around = np.concatenate([np.maximum(upper - 1, 0), upper], -1)
        (y0, y1), (x0, x1) = (
            np.moveaxis(np.take_along_axis(a, around, -1), -1, 0) for a in (ordered, cumulative)
        )
        found.append(y0 + (y1 - y0) * np.clip((fractile - x0) / np.maximum(x1 - x0, 1e-300), 0, 1))
    return np.array(found)


def motions(levels: np.ndarray, rates: np.ndarray, target: float) -> np.ndarray:
    """Return the motion at an annual rate, for curves along the last axis, linear in log-log.

    A curve that does not cross that rate between two levels with positive rates gives NaN.
    """
    upper = np.clip((rates >= target).sum(-1, keepdims=True), 1, max(rates.shape[-1] - 1, 1))
    around = np.concatenate([upper - 1, upper], -1) % rates.shape[-1]
    pairs = (
        np.take_along_axis(np.broadcast_to(a, rates.shape), around, -1) for a in (levels, rates)
    )
    (x0, x1), (y0, y1) = (np.moveaxis(pair.astype(float), -1, 0) for pair in pairs)
    with np.errstate(divide="ignore", invalid="ignore"):
        found = x0 * (x1 / x0) ** (np.log(target / y0) / np.log(y1 / y0))
    return np.where((y0 >= target) & (y1 <= target) & (y1 > 0), found, np.nan)


def _at_periods(hazard: Hazard, rates: np.ndarray, return_periods: Sequence[float]) -> np.ndarray:
    """Return the motions of curves, with axes (site, IMT, return period)."""
    return np.stack([motions(hazard.levels, rates, 1 / years) for years in return_periods], -1)


def note_on_means(hazard: Hazard, return_periods: Sequence[float]) -> list[str]:
    """Say how far one calculation's mean of rates is from the engine's mean of probabilities."""
    (about,) = hazard.calculations
    if hazard.engine_mean is None or about["use_rates"]:
        return []
    ours, engines = (
        _at_periods(hazard, x, return_periods) for x in (hazard.mean, hazard.engine_mean)
    )
    shortfall = np.nan_to_num(1 - engines / ours)
    if shortfall.max() < _NOTABLE:
        return []
    site, imt, period = np.unravel_index(shortfall.argmax(), shortfall.shape)
    return [
        "This report's mean is the mean of the annual rates. The engine's exported mean is that of "
        f"the probabilities in {about['investigation_time']:g} years, and its motions are up to "
        f"{shortfall.max():.1%} lower ({hazard.sites['site'][site]}, {hazard.imts[imt]}, "
        f"{return_periods[period]:,.0f} years: {engines[site, imt, period]:.4g} against "
        f"{ours[site, imt, period]:.4g}). With use_rates = true in the job, the two agree."
    ]


def _by_realization(hazard: Hazard, table: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a table's realizations in use, their weights, and their mean rates on a last axis."""
    paths = np.flatnonzero((hazard.table == table) & (hazard.realization >= 0))
    used, position = np.unique(hazard.realization[paths], return_inverse=True)
    weights = np.bincount(position, hazard.weights[paths], len(used))
    average = np.zeros((len(hazard.weights), len(used)), dtype=np.float32)
    average[paths, position] = hazard.weights[paths] / weights[position]
    return used, weights, np.moveaxis(hazard.rates, 1, -1) @ average


def _stratified_deviations(rates: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Return the scatter that is left in each realization's rate once its stratum is fixed."""
    logs = np.log(np.maximum(rates, 1e-6 * rates.mean(-1, keepdims=True) + 1e-300))
    basis = np.linalg.qr(scores[..., None] ** np.arange(3))[0]
    trend = logs @ basis @ basis.swapaxes(-1, -2)
    # The mean rests on the upper strata, so their scatter is the one that counts.
    scatter = np.average((logs - trend) ** 2, -1, np.exp(trend) + 1e-300, keepdims=True)
    return np.exp(trend + scatter / 2) * np.sqrt(np.expm1(np.minimum(scatter, 20)))


def sampling_error(hazard: Hazard) -> np.ndarray | None:
    """Return the standard error of the mean rate that comes from using few realizations.

    Several tables are taken as fully correlated, as they are when they share a seed.
    """
    errors = []
    for position, shared in enumerate(hazard.tables):
        table, (used, weights, rates) = shared.table, _by_realization(hazard, position)
        if len(used) < _MIN_REALIZATIONS or table.remainder_in_sigma:
            return None
        rates = rates.astype(float)
        deviations = rates - np.average(rates, -1, weights, keepdims=True)
        variance = deviations**2 @ weights**2
        if table.strata is not None and len(used) == table.realizations and np.ptp(weights) < 1e-9:
            site = table.sites.tree.query(cartesian(hazard.sites["lon"], hazard.sites["lat"]))[1]
            strata = table.strata[[table.find(imt) for imt in hazard.imts]][:, site].swapaxes(0, 1)
            left = _stratified_deviations(rates, normal_scores(len(used))[strata])
            variance = np.minimum(variance, left**2 @ weights**2)
        errors.append(np.sqrt(variance))
    return np.sum(errors, axis=0) if errors else None


@dataclass(frozen=True)
class Summary:
    """``curves`` holds annual rates by statistic, with axes (site, IMT, level). ``motions`` has a
    row for each site, IMT and return period, and a column for each statistic.
    """

    curves: dict[str, np.ndarray]
    motions: pd.DataFrame


def _frame(hazard: Hazard, columns: dict[str, np.ndarray]) -> pd.DataFrame:
    """Lay out arrays with axes (site, IMT, ...) as rows."""
    shape = next(iter(columns.values())).shape
    site, imt = (axis.ravel() for axis in np.indices(shape)[:2])
    frame = hazard.sites[["site", "lon", "lat"]].iloc[site].reset_index(drop=True)
    frame = frame.assign(site_index=site, imt=np.array(hazard.imts)[imt])
    frame = frame.assign(unit=np.array([imts.unit(name) for name in hazard.imts])[imt])
    return frame.assign(**{name: values.ravel() for name, values in columns.items()})


def curves_frame(hazard: Hazard, summary: Summary) -> pd.DataFrame:
    """Return the annual rates, with a row for each site, IMT and level."""
    levels = np.broadcast_to(hazard.levels, summary.curves["mean"].shape)
    return _frame(hazard, {"level": levels} | summary.curves)


def summarize(hazard: Hazard, return_periods: Sequence[float]) -> Summary:
    """Return the ergodic, mean and fractile curves, and their motions."""
    curves = {"mean": hazard.mean}
    if hazard.ergodic is not None:
        curves = {"ergodic": hazard.ergodic} | curves
    if len(hazard.weights) > 1:
        chunks = np.split(hazard.rates, range(200, len(hazard.rates), 200))
        found = [
            weighted_fractiles(np.moveaxis(chunk, 1, -1), hazard.weights, FRACTILES)
            for chunk in chunks
        ]
        curves |= dict(
            zip(map(fractile_name, FRACTILES), np.concatenate(found, axis=1), strict=True)
        )

    columns = {name: _at_periods(hazard, rates, return_periods) for name, rates in curves.items()}
    columns = {"return_period": np.broadcast_to(return_periods, columns["mean"].shape)} | columns
    if "ergodic" in columns:
        columns["mean_over_ergodic"] = columns["mean"] / columns["ergodic"]
    if (error := sampling_error(hazard)) is not None:
        columns["mean_ln_sampling_error"] = np.log(
            _at_periods(hazard, curves["mean"] + error, return_periods) / columns["mean"]
        )
    if hazard.engine_mean is not None:
        columns["engine_mean"] = _at_periods(hazard, hazard.engine_mean, return_periods)
    return Summary(curves, _frame(hazard, columns))
