"""Statistics of hazard curves, and the motions at chosen annual rates."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from oq_nonergodic import imts
from oq_nonergodic.engine.trees.writing import MAX_BRANCHES
from oq_nonergodic.errors import counted, listing
from oq_nonergodic.hazard.result import Hazard, weights_of
from oq_nonergodic.hazard.sampling_error.estimate import (
    SamplingErrors,
    realizations_needed,
    sampling_errors,
)
from oq_nonergodic.tables.sites import shares_position

FRACTILES = (0.05, 0.16, 0.5, 0.84, 0.95)
RETURN_PERIODS = (475.0, 2475.0, 10_000.0)
#: The columns of the motions that tell their site, of which a calculation may lack some.
SITE_COLUMNS = ("site", "lon", "lat", "vs30", "site_label", "site_index")
_SITES_AT_ONCE = 200
#: The two means are worth a note from this relative difference in motion.
_NOTABLE = 5e-4
#: A sampling error or a shortfall is worth a warning from this size, in ln units.
_LARGE_ERROR = 0.05


def fractile_name(fractile: float) -> str:
    return f"fractile_{100 * fractile:g}"


def _pair(values: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Return the values at two positions along the last axis, on a new first axis."""
    positions = np.stack([lower, upper], axis=-1)
    return np.moveaxis(np.take_along_axis(values, positions, axis=-1), -1, 0)


def weighted_fractiles(
    values: np.ndarray, weights: np.ndarray, fractiles: Sequence[float]
) -> np.ndarray:
    """Return fractiles along the last axis, as the engine defines them, on a new first axis.

    They are linear in the cumulative weight of the sorted values, and of equal values the lightest
    comes first. ``weights`` is broadcast against ``values``. Where all are zero, the result is 0.
    """
    all_alike = np.ptp(weights) == 0
    weights = np.broadcast_to(weights, values.shape)
    order = np.argsort(values, axis=-1) if all_alike else np.lexsort((weights, values))
    ordered = np.take_along_axis(values, order, -1)
    cumulative = np.cumsum(np.take_along_axis(weights, order, -1), -1)
    found = []
    for fractile in fractiles:
        upper = np.minimum((cumulative <= fractile).sum(axis=-1), values.shape[-1] - 1)
        lower = np.maximum(upper - 1, 0)
        low_value, high_value = _pair(ordered, lower, upper)
        low_weight, high_weight = _pair(cumulative, lower, upper)
        share = (fractile - low_weight) / np.maximum(high_weight - low_weight, 1e-300)
        found.append(low_value + (high_value - low_value) * np.clip(share, 0, 1))
    return np.where(cumulative[..., -1] > 0, found, 0)


def motions(levels: np.ndarray, rates: np.ndarray, target: float) -> np.ndarray:
    """Return the motion at an annual rate, for curves along the last axis, linear in log-log.

    A curve that does not cross that rate between two levels with positive rates gives NaN.
    """
    last = rates.shape[-1] - 1
    upper = np.minimum(np.maximum((rates >= target).sum(axis=-1), 1), last)
    lower = np.maximum(upper - 1, 0)
    low_level, high_level = _pair(np.broadcast_to(levels, rates.shape), lower, upper).astype(float)
    high_rate, low_rate = _pair(rates, lower, upper).astype(float)
    with np.errstate(divide="ignore", invalid="ignore"):
        share = np.log(target / high_rate) / np.log(low_rate / high_rate)
        motion = low_level * (high_level / low_level) ** share
    crosses = (high_rate >= target) & (low_rate <= target) & (low_rate > 0)
    return np.where(crosses, motion, np.nan)


def _at_periods(hazard: Hazard, rates: np.ndarray, return_periods: Sequence[float]) -> np.ndarray:
    """Return the motions of curves, with axes (site, IMT, return period)."""
    return np.stack([motions(hazard.levels, rates, 1 / years) for years in return_periods], -1)


def note_on_means(hazard: Hazard, return_periods: Sequence[float]) -> list[str]:
    """Say how far one calculation's mean of rates is from the engine's mean of probabilities."""
    (about,) = hazard.calculations
    if hazard.engine_mean is None or about["use_rates"]:
        return []
    ours = _at_periods(hazard, hazard.mean, return_periods)
    engines = _at_periods(hazard, hazard.engine_mean, return_periods)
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


def _remedy(realizations: int | None) -> str:
    marginal = "--marginal gives the mean alone, with far less error"
    if realizations is None:
        return f"No table can have enough realizations there, but {marginal}."
    step = "Convert the job" if realizations > MAX_BRANCHES else "Build the table"
    return f"{step} with --realizations {realizations} or so. Otherwise, {marginal}."


def note_on_sampling(hazard: Hazard, motions: pd.DataFrame) -> list[str]:
    """Warn where the realizations are too few for some motions, and say how many would do."""
    if "mean_ln_sampling_error" not in motions:
        return []
    columns = motions[["mean", "mean_ln_sampling_error", "mean_ln_shortfall"]].to_numpy()
    mean, *both = columns.T.reshape(3, len(hazard.sites), len(hazard.imts), -1)
    errors, return_periods = SamplingErrors(*both), motions["return_period"].to_numpy()
    larger = np.nan_to_num(np.maximum(*errors))
    if not (is_large := larger > _LARGE_ERROR).any():
        return []
    site, imt, period = worst = tuple(map(int, np.unravel_index(larger.argmax(), larger.shape)))
    at_sites, at_imts, at_periods = map(np.unique, np.nonzero(is_large))
    shortfall = errors.shortfall[worst]
    too_low = f", and is on average {shortfall:.0%} or more too low" if shortfall > 0.02 else ""
    return [
        f"The realizations are too few for the mean: its sampling error passes {_LARGE_ERROR:.0%} "
        f"at {counted(len(at_sites), 'site')}, for {listing([hazard.imts[i] for i in at_imts])}, "
        f"from {min(return_periods[i] for i in at_periods):,.0f} years. At worst "
        f"({hazard.sites['site'][site]}, {hazard.imts[imt]}, {return_periods[period]:,.0f} years) "
        f"the motion moves by {errors.sd[worst]:.1%} from seed to seed{too_low}. "
        + _remedy(realizations_needed(hazard, site, imt, mean[worst], _LARGE_ERROR))
    ]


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
    labels = ["site", "lon", "lat"]
    if "vs30" in hazard.sites and shares_position(hazard.sites["lon"], hazard.sites["lat"]).any():
        labels.append("vs30")
    if "site_label" in hazard.sites:
        labels.append("site_label")
    frame = hazard.sites[labels].iloc[site].reset_index(drop=True)
    frame = frame.assign(site_index=site, imt=np.array(hazard.imts)[imt])
    frame = frame.assign(unit=np.array([imts.unit(name) for name in hazard.imts])[imt])
    return frame.assign(**{name: values.ravel() for name, values in columns.items()})


def curves_frame(hazard: Hazard, summary: Summary) -> pd.DataFrame:
    """Return the annual rates, with a row for each site, IMT and level."""
    levels = np.broadcast_to(hazard.levels, summary.curves["mean"].shape)
    return _frame(hazard, {"level": levels} | summary.curves)


def _fractile_curves(hazard: Hazard) -> dict[str, np.ndarray]:
    rates, weights = np.moveaxis(hazard.rates, 1, -1), np.moveaxis(weights_of(hazard), 1, -1)
    chunks = (
        slice(start, start + _SITES_AT_ONCE) for start in range(0, len(rates), _SITES_AT_ONCE)
    )
    by_chunk = [weighted_fractiles(rates[one], weights[one, :, None], FRACTILES) for one in chunks]
    return dict(zip(map(fractile_name, FRACTILES), np.concatenate(by_chunk, axis=1), strict=True))


def summarize(hazard: Hazard, return_periods: Sequence[float]) -> Summary:
    """Return the ergodic, mean and fractile curves, and their motions."""
    curves = {"mean": hazard.mean}
    if hazard.ergodic is not None:
        curves = {"ergodic": hazard.ergodic} | curves
    if len(hazard.weights) > 1:
        curves |= _fractile_curves(hazard)

    columns = {name: _at_periods(hazard, rates, return_periods) for name, rates in curves.items()}
    columns = {"return_period": np.broadcast_to(return_periods, columns["mean"].shape)} | columns
    if "ergodic" in columns:
        columns["mean_over_ergodic"] = columns["mean"] / columns["ergodic"]
    if errors := sampling_errors(hazard, columns["mean"]):
        columns["mean_ln_sampling_error"], columns["mean_ln_shortfall"] = errors
    if hazard.engine_mean is not None:
        columns["engine_mean"] = _at_periods(hazard, hazard.engine_mean, return_periods)
    return Summary(curves, _frame(hazard, columns))
