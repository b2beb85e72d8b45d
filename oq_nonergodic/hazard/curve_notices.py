"""The notices on a report's mean: that it differs from the engine's, or has too few draws."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from oq_nonergodic.errors import counted, listing
from oq_nonergodic.hazard.curves import motions_at_periods
from oq_nonergodic.hazard.realizations import is_dealt
from oq_nonergodic.hazard.result import Hazard, metadata_of
from oq_nonergodic.hazard.sampling_error.estimate import SamplingErrors, realizations_needed
from oq_nonergodic.notices import Notice

#: The two means are worth a note from this relative difference in motion.
_NOTABLE = 5e-4
#: A sampling error or a shortfall is worth a warning from this size, in ln units.
_LARGE_ERROR = 0.05


def note_on_means(hazard: Hazard, return_periods: Sequence[float]) -> list[Notice]:
    """Say how far the engine's exported mean is from one calculation's own, and why."""
    return [*_note_on_rates(hazard, return_periods), *_note_on_realizations(hazard, return_periods)]


def _note_on_realizations(hazard: Hazard, return_periods: Sequence[float]) -> list[Notice]:
    """Warn where the mean of the realizations is far from the exact one."""
    if hazard.exact_mean is None:
        return []
    exact = motions_at_periods(hazard, hazard.exact_mean, return_periods)
    sampled = motions_at_periods(hazard, hazard.mean, return_periods)
    error = np.nan_to_num(np.abs(np.log(sampled / exact)))
    if error.max() <= _LARGE_ERROR:
        return []
    site, imt, period = worst = np.unravel_index(error.argmax(), error.shape)
    text = (
        "This report's mean is exact. The engine's exported mean is that of the realizations, and "
        f"differs from it by over {_LARGE_ERROR:.0%} at "
        f"{counted(int((error > _LARGE_ERROR).any(axis=(1, 2)).sum()), 'site')} (at worst "
        f"{hazard.sites['site'][site]}, {hazard.imts[imt]}, {return_periods[period]:,.0f} years: "
        f"{sampled[worst]:.4g} against {exact[worst]:.4g}). Take the mean from this report. More "
        "--realizations would bring the two closer, and steady the outer fractiles too."
    )
    return [Notice("exported-mean-differs", text)]


def _note_on_rates(hazard: Hazard, return_periods: Sequence[float]) -> list[Notice]:
    """Say how far one calculation's mean of rates is from the engine's mean of probabilities."""
    (metadata,) = metadata_of(hazard)
    if hazard.engine_mean is None or metadata.use_rates:
        return []
    ours = motions_at_periods(hazard, hazard.mean, return_periods)
    engines = motions_at_periods(hazard, hazard.engine_mean, return_periods)
    shortfall = np.nan_to_num(1 - engines / ours)
    if shortfall.max() < _NOTABLE:
        return []
    site, imt, period = np.unravel_index(shortfall.argmax(), shortfall.shape)
    agreement = "the two agree" if hazard.exact_mean is None else "only its sampling error is left"
    text = (
        "This report's mean is the mean of the annual rates. The engine's exported mean is that of "
        f"the probabilities in {metadata.investigation_time:g} years, and its motions are up to "
        f"{shortfall.max():.1%} lower ({hazard.sites['site'][site]}, {hazard.imts[imt]}, "
        f"{return_periods[period]:,.0f} years: {engines[site, imt, period]:.4g} against "
        f"{ours[site, imt, period]:.4g}). With use_rates = true in the job, {agreement}."
    )
    return [Notice("mean-of-rates", text)]


def _remedy(realizations: int | None, most_branches: int, has_dealt: bool) -> str:
    marginal = "--marginal gives the mean alone, with far less error"
    if has_dealt:  # a marginal branch merges the alternatives, and several tables must agree
        if realizations is None:
            return "No table can have enough realizations there."
        return f"Convert the job again with --realizations {realizations} or so."
    if realizations is None:
        return f"No table can have enough realizations there, but {marginal}."
    step = "Convert the job" if realizations > most_branches else "Build the table"
    return f"{step} with --realizations {realizations} or so. Otherwise, {marginal}."


def note_on_sampling(hazard: Hazard, motions: pd.DataFrame, most_branches: int) -> list[Notice]:
    """Warn where the realizations are too few for some motions, and say how many would do.

    More than ``most_branches`` do not fit in a branch set, so `convert` must write their tree.
    """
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
    text = (
        f"The realizations are too few for the mean: its sampling error passes {_LARGE_ERROR:.0%} "
        f"at {counted(len(at_sites), 'site')}, for {listing([hazard.imts[i] for i in at_imts])}, "
        f"from {min(return_periods[i] for i in at_periods):,.0f} years. At worst "
        f"({hazard.sites['site'][site]}, {hazard.imts[imt]}, {return_periods[period]:,.0f} years) "
        f"the motion moves by {errors.sd[worst]:.1%} from seed to seed{too_low}. "
    )
    has_dealt = any(is_dealt(file.table) for file in hazard.tables)
    needed = realizations_needed(hazard, site, imt, mean[worst], _LARGE_ERROR)
    return [Notice("too-few-realizations", text + _remedy(needed, most_branches, has_dealt))]
