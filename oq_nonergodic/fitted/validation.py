"""Cross-validation: how well do the models predict records that they have not seen?"""

import logging
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import stats

from oq_nonergodic import progress
from oq_nonergodic.errors import InputError
from oq_nonergodic.fitted.fitting import FitSettings, fit_model
from oq_nonergodic.fitted.prediction import predict_records
from oq_nonergodic.model import presets
from oq_nonergodic.model.terms import Structure

COVERAGES = (0.5, 0.9, 0.95)
_STATION_TERMS = Structure(
    "station", (presets.INTERCEPT, presets.BETWEEN_EVENT, presets.SITE_SPECIFIC)
)
log = logging.getLogger(__name__)


def assign_folds(groups: pd.Series, folds: int, generator: np.random.Generator) -> np.ndarray:
    """Deal whole events or stations into folds at random, and return each record's fold."""
    level, names = pd.factorize(groups, sort=True)
    if not 2 <= folds <= len(names):
        raise InputError(f"--folds is {folds}. With these data, choose 2 to {len(names)}.")
    return (generator.permutation(len(names)) % folds)[level]


def _predict_fold(
    settings: FitSettings, records: pd.DataFrame, residuals: pd.DataFrame, held_out: np.ndarray
) -> list[pd.DataFrame]:
    """Return the held-out records once for each of the three models, with ``error`` and ``sd``."""
    (imt,) = residuals
    training_records, training_residuals = records[~held_out], residuals[~held_out]
    test, observed = records[held_out], residuals[imt][held_out]
    ergodic_sd = np.sqrt((training_residuals[imt] ** 2).mean())
    frames = [test.assign(model="ergodic", error=observed, sd=ergodic_sd)]
    station_terms = replace(settings, structure=_STATION_TERMS, two_step=False, held={})
    for name, its_settings in {"station terms": station_terms, "full": settings}.items():
        model = fit_model(its_settings, training_records, training_residuals, quiet=True)
        predicted = predict_records(model, test, imt)
        sd = np.hypot(predicted["epistemic_sd"], predicted["aleatory_sd"])
        frames.append(test.assign(model=name, error=observed - predicted["adjustment"], sd=sd))
    return frames


def cross_validate(
    settings: FitSettings,
    records: pd.DataFrame,
    residuals: pd.DataFrame,
    generator: np.random.Generator,
    by: str = "event",
    folds: int = 5,
    repeats: int = 1,
) -> pd.DataFrame:
    """Return each record's held-out ``error`` and predictive ``sd``, by IMT, repeat and model.

    Hyperparameters that the settings do not hold are estimated again in every fold.
    """
    frames = []
    with progress.Bar("Folds", len(residuals.columns) * repeats * folds) as bar:
        for imt in residuals:
            present = residuals[imt].notna().to_numpy()
            used, values = records[present], residuals.loc[present, [imt]]
            for repeat in range(1, repeats + 1):
                fold_of = assign_folds(used[f"{by}_id"], folds, generator)
                for fold in range(folds):
                    log.debug("%s: split %d, fold %d of %d", imt, repeat, fold + 1, folds)
                    found = _predict_fold(settings, used, values, fold_of == fold)
                    frames += [
                        frame.assign(imt=imt, repeat=repeat, fold=fold + 1) for frame in found
                    ]
                    bar.advance()
    return pd.concat(frames)


def scores(errors: pd.DataFrame) -> pd.DataFrame:
    """Return RMSE, mean log predictive density (higher is better) and interval coverage."""
    rows = []
    for (imt, model), group in errors.groupby(["imt", "model"], sort=False):
        error, sd = group["error"].to_numpy(), group["sd"].to_numpy()
        mean_square_by_repeat = (group["error"] ** 2).groupby(group["repeat"].to_numpy()).mean()
        rmse = np.sqrt(mean_square_by_repeat).mean()
        row = {"imt": imt, "model": model, "rmse": rmse, "rmse_log10": rmse / np.log(10)}
        row["log_score"] = stats.norm.logpdf(error, scale=sd).mean()
        for level in COVERAGES:
            inside = np.abs(error) <= stats.norm.ppf((1 + level) / 2) * sd
            row[f"coverage_{level * 100:.0f}"] = inside.mean()
        rows.append(row)
    return pd.DataFrame(rows)
