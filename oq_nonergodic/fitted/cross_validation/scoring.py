"""Scores of held-out errors, overall and by class, with intervals from resampling sequences.

For n records with errors e (observed less predicted) and predictive sds s, in ln units,

    rmse = sqrt(sum e^2 / n),   bias = sum e / n,   log_score = sum ln N(e; 0, s^2) / n,

and a coverage is the share with |e| <= z s, for that central interval's normal quantile z.
Each is averaged over the random splits.

The errors of one earthquake, and of its aftershocks, are correlated. So the bootstrap draws whole
sequences, with replacement.
All models are scored on the same draws, which pairs their differences.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from oq_nonergodic.model.classes import CLASS

COVERAGES = {"coverage_50": 0.5, "coverage_90": 0.9, "coverage_95": 0.95}
SCORES = ("rmse", "bias", "log_score", *COVERAGES)
RESAMPLES, PERCENTILES = 1000, (5, 95)
#: The errors' columns that name a record's sequence, and tell whether the fit had some of that.
SEQUENCE, IN_FIT = "sequence_id", "sequence_in_fit"
#: Fewer sequences than this get no interval.
LEAST_SEQUENCES = 5
TOO_FEW = f"no interval: fewer than {LEAST_SEQUENCES} sequences"
#: The records that resemble hazard: their least magnitude, and their largest Rrup in km.
_LARGE, _NEAR = 5.5, 50.0
#: The ``by`` and the ``subset`` of those, and of the records of sequences that the fit lacks.
BY_BOTH, LIKE_HAZARD = "magnitude and distance", f"M {_LARGE:g} and above, within {_NEAR:g} km"
BY_SEQUENCE, NEW_SEQUENCES = "sequence", "New sequences"
#: The ``by`` of the records of each class, if there is a backbone for each.
BY_TECTONIC_CLASS = "tectonic class"
#: The ``by`` and the ``subset`` of the rows that score every record.
ALL = "all"
#: The first columns of the overall scores, whose order is released.
_FIRST = ["imt", "model", "rmse", "rmse_log10", "log_score", *COVERAGES]


@dataclass(frozen=True)
class Classes:
    """Ranges of a column between ``edges``. Each holds its lower edge, and the ends are open."""

    column: str
    symbol: str
    unit: str
    edges: tuple[float, ...]

    @property
    def names(self) -> list[str]:
        """Such as "M below 3", "M 3 to 4" and "M 6 and above", in rising order."""
        between = [
            f"{low:g} to {high:g}{self.unit}" for low, high in itertools.pairwise(self.edges)
        ]
        lowest, highest = (f"{self.edges[end]:g}{self.unit}" for end in (0, -1))
        ranges = [f"below {lowest}", *between, f"{highest} and above"]
        return [f"{self.symbol} {text}" for text in ranges]


CLASSES = {
    "magnitude": Classes("mag", "M", "", (3, 4, 5, 6)),
    "distance": Classes("rrup", "Rrup", " km", (20, 50, 100, 200)),
}


@dataclass(frozen=True, repr=False)
class Validation:
    """The scores of a validation, as `read_validation` returns them.

    Each score NAME has a 90% interval from resampling sequences, ``NAME_low`` to ``NAME_high``.
    With fewer than 5 ``sequences`` those are NaN, and ``note`` says so.

    Attributes
    ----------
    scores : pandas.DataFrame
        What `validate` returns: a row for each ``imt`` and ``model``.
    by_class : pandas.DataFrame
        The same for each class that has records. ``by`` is "magnitude" or "distance", and
        ``subset`` names the class, such as "M 6 and above" or "Rrup 20 to 50 km". Under
        "magnitude and distance" is "M 5.5 and above, within 50 km". If a split by date, or an
        existing model, has seen some of the sequences, "sequence" has the "New sequences". With a
        backbone for each tectonic class, "tectonic class" has "crustal", "interface" or "slab".
    differences : pandas.DataFrame
        Each score of a ``model`` less that of a ``reference``, for every pair of models, on the
        same resamples. ``rmse_percent`` is the change in RMSE, in percent of the reference's.
        ``by`` and ``subset`` name a class, or are both "all".

    Examples
    --------
    >>> import oq_nonergodic as nonergodic
    >>> flatfile = "demo_jobs/kotha/synthetic_flatfile.csv"
    >>> no_cells, pga = nonergodic.Specification(without="cells"), nonergodic.Reading(imts="PGA")
    >>> _ = nonergodic.validate(flatfile, "KothaEtAl2020", "checks", no_cells, pga, with_page=False)
    >>> differences = nonergodic.read_validation("checks").differences
    >>> gain = differences.query("subset == 'all' and model == 'full' and reference == 'ergodic'")
    >>> bool(gain["rmse_high"].item() < 0)
    True
    """

    scores: pd.DataFrame
    by_class: pd.DataFrame
    differences: pd.DataFrame

    def __repr__(self) -> str:
        models, imts = (", ".join(self.scores[name].unique()) for name in ("model", "imt"))
        return f"<Validation: {models}; at {imts}>"


def _subsets(errors: pd.DataFrame, with_new: bool) -> Iterator[tuple[str, str, pd.DataFrame]]:
    """Yield all the errors, and then those of each class that has any.

    Each comes after its ``by`` and its ``subset``, as `Validation` describes them.
    """
    yield ALL, ALL, errors
    for by, classes in CLASSES.items():
        for position, rows in errors.groupby(np.digitize(errors[classes.column], classes.edges)):
            yield by, classes.names[position], rows
    if len(rows := errors[(errors["mag"] >= _LARGE) & (errors["rrup"] <= _NEAR)]):
        yield BY_BOTH, LIKE_HAZARD, rows
    if CLASS in errors:
        yield from ((BY_TECTONIC_CLASS, str(name), rows) for name, rows in errors.groupby(CLASS))
    if with_new and errors[IN_FIT].nunique() > 1:
        yield BY_SEQUENCE, NEW_SEQUENCES, errors[~errors[IN_FIT]]


def _sequence_weights(count: int, generator: np.random.Generator) -> np.ndarray:
    """Return how often each sequence counts, with axes (sample, sequence).

    The first sample is the data themselves. The resamples follow, if there are enough sequences.
    """
    resamples = RESAMPLES if count >= LEAST_SEQUENCES else 0
    drawn = generator.multinomial(count, np.full(count, 1 / count), resamples)
    return np.vstack([np.ones(count), drawn])


def _weighted_scores(errors: pd.DataFrame, weights: np.ndarray) -> pd.DataFrame:
    """Return one model's scores in one split, with a row for each sample of sorted sequences."""
    error, sd = errors["error"].to_numpy(), errors["sd"].to_numpy()
    summands = {"rmse": error**2, "bias": error, "log_score": stats.norm.logpdf(error, scale=sd)}
    for name, level in COVERAGES.items():
        summands[name] = np.abs(error) <= stats.norm.ppf((1 + level) / 2) * sd
    level, _ = pd.factorize(errors[SEQUENCE], sort=True)
    records = weights @ np.bincount(level)
    means = {name: weights @ np.bincount(level, part) / records for name, part in summands.items()}
    return pd.DataFrame(means | {"rmse": np.sqrt(means["rmse"])})


def _sampled_scores(errors: pd.DataFrame, seed: int) -> dict[str, pd.DataFrame]:
    """Return each model's scores, with a row for each sample of sequences. All share those."""
    weights = _sequence_weights(errors[SEQUENCE].nunique(), np.random.default_rng(seed))
    sampled = {}
    for model, rows in errors.groupby("model", sort=False):
        splits = [_weighted_scores(split, weights) for _, split in rows.groupby("repeat")]
        sampled[model] = pd.concat(splits).groupby(level=0).mean()
    return sampled


def _columns(samples: pd.DataFrame, counts: dict[str, int], sequences: int) -> dict[str, Any]:
    """Return a row of a table: the scores, the counts, and the scores' bootstrap intervals."""
    own, resampled = samples.iloc[0].to_dict(), samples.iloc[1:]
    bounds = np.full((2, len(own)), np.nan)
    if len(resampled):
        bounds = np.percentile(resampled, PERCENTILES, axis=0)
    intervals: dict[str, float] = {}
    for name, low, high in zip(own, *bounds, strict=True):
        intervals |= {f"{name}_low": low, f"{name}_high": high}
    note = {"note": "" if len(resampled) else TOO_FEW}
    return own | counts | intervals | note | {"sequences": sequences}


def _difference(model: pd.DataFrame, reference: pd.DataFrame) -> pd.DataFrame:
    return (model - reference).assign(rmse_percent=100 * (model["rmse"] / reference["rmse"] - 1))


def score(errors: pd.DataFrame, seed: int, with_new_sequences: bool = False) -> Validation:
    """Score held-out errors, in which every model and split has the same records of an IMT.

    Each IMT and class draws from the seed anew, so its intervals do not depend on the others.
    """
    score_rows, difference_rows = [], []
    for imt, at_imt in errors.groupby("imt", sort=False):
        copies = at_imt["model"].nunique() * at_imt["repeat"].nunique()
        for by, subset, rows in _subsets(at_imt, with_new_sequences):
            place = {"imt": imt, "by": by, "subset": subset}
            counts = {"records": len(rows) // copies, "events": rows["event_id"].nunique()}
            sampled, sequences = _sampled_scores(rows, seed), rows[SEQUENCE].nunique()
            for model, samples in sampled.items():
                score_rows.append(place | {"model": model} | _columns(samples, counts, sequences))
            for reference, model in itertools.combinations(sampled, 2):
                difference = _difference(sampled[model], sampled[reference])
                columns = _columns(difference, counts, sequences)
                difference_rows.append(place | {"model": model, "reference": reference} | columns)
    scores = pd.DataFrame(score_rows)
    by_class = scores[scores["by"] != ALL].reset_index(drop=True)
    return Validation(_overall(scores), by_class, pd.DataFrame(difference_rows))


def _overall(scores: pd.DataFrame) -> pd.DataFrame:
    overall = scores[scores["by"] == ALL].drop(columns=["by", "subset"]).reset_index(drop=True)
    overall["rmse_log10"] = overall["rmse"] / np.log(10)
    return overall[[*_FIRST, *overall.columns.drop(_FIRST)]]


def with_intervals(rows: pd.DataFrame, name: str, form: str) -> list[str]:
    """Write a score of each row in a format such as ".3f", with its interval where it has one."""
    return [
        f"{value:{form}}" + ("" if np.isnan(low) else f" ({low:{form}} to {high:{form}})")
        for value, low, high in rows[[name, f"{name}_low", f"{name}_high"]].to_numpy()
    ]


def cautions(by_class: pd.DataFrame) -> list[str]:
    """Say where the scores lack intervals, and whether they lack large earthquakes."""
    large, scored, sentences = CLASSES["magnitude"].names[-1], set(by_class["subset"]), []
    if (by_class["sequences"] < LEAST_SEQUENCES).any():
        sentences.append(f"A score of fewer than {LEAST_SEQUENCES} sequences has no interval.")
    lacking = [name for name in (large, f"{LIKE_HAZARD},") if name.rstrip(",") not in scored]
    return sentences + [f"No record of {name} was scored." for name in lacking]
