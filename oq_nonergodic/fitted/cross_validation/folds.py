"""Holding records out: how well do the models predict those that they have not seen?"""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from oq_nonergodic import progress
from oq_nonergodic.errors import InputError, counted
from oq_nonergodic.fitted.fitting import MIN_EVENTS, MIN_RECORDS, FitSettings, fit_model
from oq_nonergodic.fitted.prediction import predict_records
from oq_nonergodic.model import presets
from oq_nonergodic.model.terms import Structure

#: The names of the models that every validation scores.
ERGODIC, STATION_TERMS, FULL = "ergodic", "station terms", "full"
_STATION_STRUCTURE = Structure(
    "station", (presets.INTERCEPT, presets.BETWEEN_EVENT, presets.SITE_SPECIFIC)
)
log = logging.getLogger(__name__)


def with_station_terms(models: Mapping[str, FitSettings]) -> dict[str, FitSettings]:
    """Add the simple model that the others must beat: an intercept, and event and station terms."""
    settings = replace(models[FULL], structure=_STATION_STRUCTURE, two_step=False, held={})
    return {STATION_TERMS: settings, **models}


def assign_folds(groups: pd.Series, folds: int, generator: np.random.Generator) -> np.ndarray:
    """Deal whole events or stations into folds at random, and return each record's fold."""
    level, names = pd.factorize(groups, sort=True)
    if not 2 <= folds <= len(names):
        raise InputError(f"--folds is {folds}. With these data, choose 2 to {len(names)}.")
    return (generator.permutation(len(names)) % folds)[level]


def _held_out_errors(
    models: Mapping[str, FitSettings],
    records: pd.DataFrame,
    residuals: pd.Series,
    training: np.ndarray,
    held_out: np.ndarray,
) -> pd.DataFrame:
    """Return one IMT's held-out records for the backbone and for each model.

    ``error`` is the residual less the adjustment, and ``sd`` is sqrt(epistemic^2 + aleatory^2).
    The backbone's sd is the root mean square of the training residuals.
    """
    imt, known = str(residuals.name), residuals[training]
    test, observed = records[held_out], residuals[held_out]
    frames = [test.assign(model=ERGODIC, error=observed, sd=np.sqrt((known**2).mean()))]
    for name, settings in models.items():
        model = fit_model(settings, records[training], known.to_frame(), quiet=True)
        predicted = predict_records(model, test, imt)
        sd = np.hypot(predicted["epistemic_sd"], predicted["aleatory_sd"])
        frames.append(test.assign(model=name, error=observed - predicted["adjustment"], sd=sd))
    return pd.concat(frames).assign(imt=imt)


def cross_validate(
    models: Mapping[str, FitSettings],
    records: pd.DataFrame,
    residuals: pd.DataFrame,
    generator: np.random.Generator,
    by: str = "event",
    folds: int = 5,
    repeats: int = 1,
) -> pd.DataFrame:
    """Return each record's held-out ``error`` and predictive ``sd``, by IMT, repeat and model.

    The models share the folds. Hyperparameters that their settings do not hold are estimated
    again in every fold.
    """
    frames = []
    with progress.Bar("Folds", len(residuals.columns) * repeats * folds) as bar:
        for imt in residuals:
            present = residuals[imt].notna().to_numpy()
            used, values = records[present], residuals.loc[present, imt]
            for repeat in range(1, repeats + 1):
                fold_of = assign_folds(used[f"{by}_id"], folds, generator)
                for fold in range(folds):
                    log.debug("%s: split %d, fold %d of %d", imt, repeat, fold + 1, folds)
                    errors = _held_out_errors(
                        models, used, values, fold_of != fold, fold_of == fold
                    )
                    frames.append(errors.assign(repeat=repeat, fold=fold + 1))
                    bar.advance()
    return pd.concat(frames)


@dataclass(frozen=True)
class MagnitudeSplit:
    """Train on M <= ``train_up_to`` and test on M >= ``test_from``.

    A side without its limit takes all the events that the other leaves.
    """

    train_up_to: float | None
    test_from: float | None

    def __post_init__(self) -> None:
        limits = [limit for limit in (self.train_up_to, self.test_from) if limit is not None]
        if not (limits and np.isfinite(limits).all()):
            raise InputError("--train-up-to and --test-from take a magnitude, such as 5.5.")
        if len(limits) == 2 and limits[0] >= limits[1]:
            raise InputError(
                f"--test-from {limits[1]:g} is not above --train-up-to {limits[0]:g}, so an event "
                "could be on both sides. Raise it, or give only one of the two."
            )

    @property
    def names(self) -> tuple[str, str]:
        """The magnitudes of the training side and of the test side, in words."""
        up_to, start = self.train_up_to, self.test_from
        return (
            f"M below {start:g}" if up_to is None else f"M {up_to:g} and below",
            f"M above {up_to:g}" if start is None else f"M {start:g} and above",
        )

    def sides(self, records: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """Tell which records train and which test. An event stays whole, by its median M."""
        magnitude = records.groupby("event_id")["mag"].transform("median").to_numpy()
        up_to, start = self.train_up_to, self.test_from
        return (
            magnitude < start if up_to is None else magnitude <= up_to,
            magnitude > up_to if start is None else magnitude >= start,
        )

    def shortage(self, records: pd.DataFrame, residuals: pd.Series) -> str | None:
        """Say which side has too few records at an IMT, with the remedy. None if neither has."""
        present = residuals.notna().to_numpy()
        training, held_out = self.sides(records)
        raised = "--test-from" if self.train_up_to is None else "--train-up-to"
        lowered = "--train-up-to" if self.test_from is None else "--test-from"
        for side, name, purpose, remedy in (
            (training, self.names[0], "train", f"Raise {raised}"),
            (held_out, self.names[1], "test", f"Lower {lowered}"),
        ):
            events = records["event_id"][side & present]
            if len(events) < MIN_RECORDS or events.nunique() < MIN_EVENTS:
                magnitudes = records["mag"][present]
                return (
                    f"{residuals.name} has {counted(len(events), 'record')} of "
                    f"{counted(events.nunique(), 'event')} to {purpose} on, at {name}; that takes "
                    f"at least {MIN_RECORDS} of {MIN_EVENTS}. {remedy}: the records span "
                    f"M {magnitudes.min():g} to {magnitudes.max():g}."
                )
        return None


def extrapolate(
    models: Mapping[str, FitSettings],
    records: pd.DataFrame,
    residuals: pd.DataFrame,
    split: MagnitudeSplit,
) -> pd.DataFrame:
    """Fit the small earthquakes, and return the large ones' errors as one fold of one repeat."""
    training, held_out = split.sides(records)
    frames = []
    for imt in progress.steps(list(residuals), "Fitting the small earthquakes"):
        log.debug("%s: training on %s, testing on %s", imt, *split.names)
        present = residuals[imt].notna().to_numpy()
        sides = training & present, held_out & present
        frames.append(_held_out_errors(models, records, residuals[imt], *sides))
    return pd.concat(frames).assign(repeat=1, fold=1)
