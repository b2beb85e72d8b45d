"""Whether New Zealand's interface and slab records help its crustal ones, and the reverse.

The rule was fixed before the first run. The shipped model takes those records only if the held-out
RMSE of the crustal records falls at both IMTs, and the 90% interval of that change, over both
together, lies below zero.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from oq_nonergodic import Reading, Specification
from oq_nonergodic.fitted.classes import each_class
from oq_nonergodic.fitted.cross_validation.folds import balance_folds
from oq_nonergodic.fitted.cross_validation.scoring import SEQUENCE, score
from oq_nonergodic.fitted.fitting import FitSettings, fit_model
from oq_nonergodic.fitted.prediction import predict_records
from oq_nonergodic.model import presets
from oq_nonergodic.model.classes import CLASS
from oq_nonergodic.model.sequences import main_shocks
from oq_nonergodic.workflows.models.fitting import read_fit_inputs
from oq_nonergodic.workflows.models.shipped import NEW_ZEALAND_BACKBONES

_IMTS, _FOLDS, _SEED = ["PGA", "SA(1)"], 5, 42


def _errors(model, test: pd.DataFrame, observed: pd.Series, name: str) -> pd.DataFrame:
    predicted = predict_records(model, test, observed.name)
    sd = np.hypot(predicted["epistemic_sd"], predicted["aleatory_sd"])
    return test.assign(model=name, error=observed - predicted["adjustment"], sd=sd)


def _of_fold(
    joint: FitSettings, training: pd.DataFrame, test: pd.DataFrame, residuals: pd.Series
) -> pd.DataFrame:
    """Return the test side's errors: of its backbones, of each class alone, and of all jointly."""

    def fitted(settings: FitSettings, records: pd.DataFrame):
        return fit_model(settings, records, residuals[records.index].to_frame(), quiet=True)

    alone, frames = replace(joint, structure=presets.structure("paths"), backbones={}), []
    for name, own in test.groupby(CLASS):
        known = training[training[CLASS] == name]
        sd = np.sqrt((residuals[known.index] ** 2).mean())
        frames.append(own.assign(model="ergodic", error=residuals, sd=sd))
        frames.append(_errors(fitted(alone, known), own, residuals, "alone"))
    model = fitted(joint, training)
    sigmas = {
        name: np.hypot(*own.fits[residuals.name].tau_and_phi(np.array(7.0))).round(3).item()
        for name, own in each_class(model).items()
    }
    print(f"{residuals.name}: sigma from M 6 in this fold {sigmas}", flush=True)
    return pd.concat([*frames, _errors(model, test, residuals, "joint")])


def _show(name: str, errors: pd.DataFrame) -> None:
    both = pd.concat([errors, errors.assign(imt="both")])
    found = score(both.drop(columns=CLASS), _SEED)
    scores = pd.concat([found.scores.assign(subset="all"), found.by_class])
    columns = ["records", "sequences", "rmse", "bias", "log_score", "coverage_90"]
    judged = "subset in ['all', 'M 6 and above']"
    changes = found.differences.query(f"model == 'joint' and {judged}")
    for frame in (
        scores.query(judged)[["imt", "subset", "model", *columns]],
        changes[["imt", "subset", "reference", "rmse", "rmse_low", "rmse_high"]],
    ):
        print(f"{name}\n{frame.to_string(float_format='%.4f', index=False)}", flush=True)


def paths_classes(folder: Path, data: Path) -> None:
    """New Zealand's three classes in five folds by sequence: each class alone, and all jointly."""
    flatfile, reading = data / "new_zealand/psa_rotd50.csv", Reading(imts=_IMTS)
    joint, found = read_fit_inputs(flatfile, NEW_ZEALAND_BACKBONES, Specification("paths"), reading)
    records = found.records.assign(**{SEQUENCE: main_shocks(found.records)})
    fold_of = balance_folds(records[SEQUENCE], _FOLDS, np.random.default_rng(_SEED))
    frames = []
    for imt in _IMTS:
        present = found.values[imt].notna().to_numpy()
        for fold in range(_FOLDS):
            sides = records[present & (fold_of != fold)], records[present & (fold_of == fold)]
            frames.append(_of_fold(joint, *sides, found.values[imt]).assign(imt=imt, repeat=1))
    for name, own in pd.concat(frames).groupby(CLASS):
        _show(str(name), own)
