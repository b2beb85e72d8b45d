"""Statistics of hazard curves, their motions at return periods, and uniform hazard spectra."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from oq_nonergodic import imts
from oq_nonergodic.hazard.result import Hazard, reported_mean, weights_of
from oq_nonergodic.hazard.sampling_error.estimate import sampling_errors
from oq_nonergodic.tables.sites import shares_position

FRACTILES = (0.05, 0.16, 0.5, 0.84, 0.95)
RETURN_PERIODS = (475.0, 2475.0, 10_000.0)
#: The columns of the motions that identify a site. ``vs30`` and ``site_label`` may be absent.
SITE_COLUMNS = ("site", "lon", "lat", "vs30", "site_label", "site_index")
_SITES_AT_ONCE = 200


def fractile_name(fractile: float) -> str:
    """Return the name of a fractile's column, such as ``fractile_84`` for 0.84."""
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
    by_fractile = []
    for fractile in fractiles:
        upper = np.minimum((cumulative <= fractile).sum(axis=-1), values.shape[-1] - 1)
        lower = np.maximum(upper - 1, 0)
        low_value, high_value = _pair(ordered, lower, upper)
        low_weight, high_weight = _pair(cumulative, lower, upper)
        share = (fractile - low_weight) / np.maximum(high_weight - low_weight, 1e-300)
        by_fractile.append(low_value + (high_value - low_value) * np.clip(share, 0, 1))
    return np.where(cumulative[..., -1] > 0, by_fractile, 0)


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


def motions_at_periods(
    hazard: Hazard, rates: np.ndarray, return_periods: Sequence[float]
) -> np.ndarray:
    """Turn rates at a job's levels into motions, with axes (site, IMT, return period)."""
    return np.stack([motions(hazard.levels, rates, 1 / years) for years in return_periods], -1)


@dataclass(frozen=True)
class Summary:
    """The mean, ergodic and fractile hazard of a calculation.

    ``curves`` holds annual rates by statistic, with axes (site, IMT, level). ``motions`` has a row
    for each site, IMT and return period, and a column for each statistic.
    """

    curves: dict[str, np.ndarray]
    motions: pd.DataFrame

    @property
    def at_longest_period(self) -> pd.DataFrame:
        """The rows of ``motions`` at the longest return period."""
        return self.motions[self.motions["return_period"] == self.motions["return_period"].max()]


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
    curves = {"mean": reported_mean(hazard)}
    if hazard.ergodic is not None:
        curves = {"ergodic": hazard.ergodic} | curves
    if len(hazard.weights) > 1:
        curves |= _fractile_curves(hazard)

    columns = {
        name: motions_at_periods(hazard, rates, return_periods) for name, rates in curves.items()
    }
    columns = {"return_period": np.broadcast_to(return_periods, columns["mean"].shape)} | columns
    if "ergodic" in columns:
        columns["mean_over_ergodic"] = columns["mean"] / columns["ergodic"]
    if errors := sampling_errors(hazard, columns["mean"]):
        columns["mean_ln_sampling_error"], columns["mean_ln_shortfall"] = errors
    if hazard.engine_mean is not None:
        columns["engine_mean"] = motions_at_periods(hazard, hazard.engine_mean, return_periods)
    return Summary(curves, _frame(hazard, columns))


def uniform_hazard_spectra(motions: pd.DataFrame) -> pd.DataFrame:
    """Return the motions of the IMTs that lie on a spectrum, by site and return period.

    A response spectrum (PSA) is in order of period, with PGA at 0.01 s, and a Fourier spectrum
    (EAS, FAS) in order of frequency.
    """
    names = motions["imt"]
    is_response = names.map(imts.is_response)
    frequency = names.map(imts.frequency)
    rows = motions.assign(
        spectrum=names.map(imts.family).mask(is_response, "PSA"),
        period=1 / frequency,
        frequency=frequency,
        order=frequency.mask(is_response, 1 / frequency).mask(names == "PGA", 0),
    )
    rows = rows[rows["spectrum"].isin(["PSA", "EAS", "FAS"])]
    rows = rows.sort_values(["site_index", "return_period", "spectrum", "order"], kind="stable")
    labels = [*SITE_COLUMNS, "return_period", "spectrum", "imt", "period", "frequency", "unit"]
    statistics = motions.filter(regex=r"^(ergodic|mean|fractile_.*)$").columns
    return rows[[*(name for name in labels if name in rows), *statistics]]
