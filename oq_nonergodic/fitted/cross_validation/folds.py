"""Holding records out: how well do the models predict those that they have not seen?"""

import logging
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from oq_nonergodic import progress
from oq_nonergodic.errors import InputError
from oq_nonergodic.fitted.cross_validation.known_events import in_known_sequences
from oq_nonergodic.fitted.cross_validation.scoring import IN_FIT, SEQUENCE
from oq_nonergodic.fitted.cross_validation.splits import Split
from oq_nonergodic.fitted.fitting import FitSettings, fit_model
from oq_nonergodic.fitted.model import Model
from oq_nonergodic.fitted.prediction import predict_records
from oq_nonergodic.model import presets
from oq_nonergodic.model.classes import CLASS, with_classes
from oq_nonergodic.model.terms import PATHS, Structure

#: The names of the models that every validation scores.
ERGODIC, STATION_TERMS, FULL = "ergodic", "station terms", "full"
_STATION_STRUCTURE = Structure(
    "station", (presets.INTERCEPT, presets.BETWEEN_EVENT, presets.SITE_SPECIFIC)
)
#: Sequences are dealt in the order of their sizes, each times a random factor up to this.
_SHUFFLE = 3.0
log = logging.getLogger(__name__)


def with_station_terms(models: Mapping[str, FitSettings]) -> dict[str, FitSettings]:
    """Add the simple model that the others must beat: an intercept, and event and station terms."""
    structure = with_classes(_STATION_STRUCTURE, models[FULL].backbones)
    if structure.classes:  # each has its own intercept, tau and phi, which takes the records
        structure = replace(structure, preset=PATHS)
    settings = replace(models[FULL], structure=structure, two_step=False, held={})
    return {STATION_TERMS: settings, **models}


def assign_folds(groups: pd.Series, folds: int, generator: np.random.Generator) -> np.ndarray:
    """Deal whole events or stations into folds at random, and return each record's fold."""
    level, names = pd.factorize(groups, sort=True)
    if not 2 <= folds <= len(names):
        raise InputError(f"--folds is {folds}. With these data, choose 2 to {len(names)}.")
    return (generator.permutation(len(names)) % folds)[level]


def balance_folds(sequences: pd.Series, folds: int, generator: np.random.Generator) -> np.ndarray:
    """Deal whole sequences into folds of about as many records, and return each record's fold.

    A few sequences hold most records. So the large ones are dealt first, each to the fold that has
    fewest. The order is random among those of a like size, which makes repeats differ.
    """
    level, names = pd.factorize(sequences, sort=True)
    if len(names) < 2:
        raise InputError("All the events are of one sequence, so none can be held out. Give more.")
    if not 2 <= folds <= len(names):
        raise InputError(f"--folds is {folds}. With these sequences, choose 2 to {len(names)}.")
    sizes, totals, fold_of = np.bincount(level), np.zeros(folds), np.empty(len(names), dtype=int)
    for sequence in np.argsort(-sizes * _SHUFFLE ** generator.random(len(names))):
        fold_of[sequence] = totals.argmin()
        totals[fold_of[sequence]] += sizes[sequence]
    return fold_of[level]


def _ergodic_sd(
    records: pd.DataFrame, residuals: pd.Series, test: pd.DataFrame
) -> pd.Series | float:
    """Return the root mean square of some residuals, by tectonic class if the records have one."""
    overall = float(np.sqrt((residuals**2).mean()))
    if CLASS not in records:
        return overall
    return test[CLASS].map(np.sqrt((residuals**2).groupby(records[CLASS]).mean())).fillna(overall)


def _errors(
    models: Iterable[tuple[str, Model]],
    test: pd.DataFrame,
    observed: pd.Series,
    ergodic_sd: pd.Series | float,
) -> pd.DataFrame:
    """Return one IMT's records for the backbone and for each named model.

    ``error`` is the residual less the adjustment, and ``sd`` is sqrt(epistemic^2 + aleatory^2).
    """
    imt = str(observed.name)
    frames = [test.assign(model=ERGODIC, error=observed, sd=ergodic_sd)]
    for name, model in models:
        predicted = predict_records(model, test, imt)
        sd = np.hypot(predicted["epistemic_sd"], predicted["aleatory_sd"])
        frames.append(test.assign(model=name, error=observed - predicted["adjustment"], sd=sd))
    return pd.concat(frames).assign(imt=imt)


def _held_out_errors(
    models: Mapping[str, FitSettings],
    records: pd.DataFrame,
    residuals: pd.Series,
    sequences: pd.Series,
    sides: tuple[np.ndarray, np.ndarray],
) -> pd.DataFrame:
    """Fit the training side, and return the errors of the test side with their sequences.

    The backbone's sd is the root mean square of the training residuals.
    """
    training, test = (records[side] for side in sides)
    known = residuals[training.index]
    fitted = (
        (name, fit_model(settings, training, known.to_frame(), quiet=True))
        for name, settings in models.items()
    )
    errors = _errors(fitted, test, residuals[test.index], _ergodic_sd(training, known, test))
    own = sequences[errors.index]
    in_fit = own.isin(sequences[training.index])
    return errors.assign(**{SEQUENCE: own.to_numpy(), IN_FIT: in_fit.to_numpy()})


def cross_validate(
    models: Mapping[str, FitSettings],
    records: pd.DataFrame,
    residuals: pd.DataFrame,
    sequences: pd.Series,
    generator: np.random.Generator,
    by: str = "event",
    folds: int = 5,
    repeats: int = 1,
) -> pd.DataFrame:
    """Return each record's held-out ``error`` and predictive ``sd``, by IMT, repeat and model.

    The models share the folds. Hyperparameters that their settings do not hold are estimated
    again in every fold.
    """
    groups = sequences if by == "sequence" else records[f"{by}_id"]
    deal, frames = balance_folds if by == "sequence" else assign_folds, []
    with progress.Bar("Folds", len(residuals.columns) * repeats * folds) as bar:
        for imt in residuals:
            present = residuals[imt].notna().to_numpy()
            used, values = records[present], residuals.loc[present, imt]
            for repeat in range(1, repeats + 1):
                fold_of = deal(groups[present], folds, generator)
                for fold in range(folds):
                    log.debug("%s: split %d, fold %d of %d", imt, repeat, fold + 1, folds)
                    sides = fold_of != fold, fold_of == fold
                    errors = _held_out_errors(models, used, values, sequences, sides)
                    frames.append(errors.assign(repeat=repeat, fold=fold + 1))
                    bar.advance()
    return pd.concat(frames)


def extrapolate(
    models: Mapping[str, FitSettings],
    records: pd.DataFrame,
    residuals: pd.DataFrame,
    sequences: pd.Series,
    split: Split,
) -> pd.DataFrame:
    """Fit one side of a split, and return the other's errors as one fold of one repeat."""
    training, held_out = split.sides(records)
    frames = []
    for imt in progress.steps(list(residuals), f"Fitting the events {split.names[0]}"):
        log.debug("%s: training on the events %s, testing on those %s", imt, *split.names)
        present = residuals[imt].notna().to_numpy()
        sides = training & present, held_out & present
        frames.append(_held_out_errors(models, records, residuals[imt], sequences, sides))
    return pd.concat(frames).assign(repeat=1, fold=1)


def errors_of_model(
    model: Model, records: pd.DataFrame, residuals: pd.DataFrame, sequences: pd.Series
) -> pd.DataFrame:
    """Return an existing model's errors on new earthquakes, as one fold of one repeat.

    The backbone's sd is the root mean square of these very residuals, the best that it could have.
    """
    frames = []
    for imt in progress.steps(list(residuals), "Predicting"):
        observed = residuals[imt].dropna()
        test = records.loc[observed.index]
        frames.append(_errors([(FULL, model)], test, observed, _ergodic_sd(test, observed, test)))
    errors = pd.concat(frames).assign(repeat=1, fold=1)
    in_fit = pd.Series(in_known_sequences(model, records), records.index)
    added = {SEQUENCE: sequences, IN_FIT: in_fit}
    return errors.assign(**{name: one[errors.index].to_numpy() for name, one in added.items()})
