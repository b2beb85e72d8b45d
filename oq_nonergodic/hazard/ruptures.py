"""A weighted sample of a calculation's ruptures, as `Hazard.ruptures` holds it for each table.

A row is a rupture at a site, with the engine's rupture, distance and site parameters. Its annual
``occurrence_rate`` makes up for the ruptures that were left out, and includes the logic-tree weight
of its source model and of the table. The sample weighs the sources in `shares`.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from oq_nonergodic.tables.table import Table

#: Gives a backbone's ln medians, and a table's sigmas around it, for some rows and IMTs. The axes
#: are (2, IMT, rupture). Only the engine can evaluate a backbone, so it supplies this function.
Predict = Callable[[pd.DataFrame, Sequence[str]], np.ndarray]
#: Returns that function for a table's own backbone.
BackboneOf = Callable[[Table], Predict]

#: Up to so many ruptures are all kept.
_ENOUGH = 20_000
#: Of more, those beyond this distance in km are kept with a chance that falls as its square.
_KEEP_ALL_WITHIN = 30.0


def sample_of(columns: Mapping[str, Any]) -> pd.DataFrame:
    """Return all the near ruptures and some of the far ones, with rates raised to stand for all.

    ``columns`` holds arrays or HDF5 datasets, which are read one at a time.
    """
    rrup = columns["rrup"][:]
    chance = np.ones(len(rrup))
    if len(rrup) > _ENOUGH:
        chance = np.minimum(1, (_KEEP_ALL_WITHIN / np.maximum(rrup, 1)) ** 2)
    chosen = np.random.default_rng(0).random(len(rrup)) < chance
    rows = pd.DataFrame({name: values[:][chosen] for name, values in columns.items()})
    return rows.assign(occurrence_rate=rows["occurrence_rate"] / chance[chosen])


def _rate_column(imt: int) -> str:
    return f"occurrence_rate_{imt}"


def weighted(sample: pd.DataFrame, weights: np.ndarray) -> pd.DataFrame:
    """Scale the rates by weights with axes (rupture, IMT), and drop the ruptures without any.

    If the weights depend on the IMT, ``occurrence_rate`` takes the largest, and each IMT gets a
    column of its own.
    """
    rates = sample["occurrence_rate"].to_numpy()[:, None] * weights
    columns = {"occurrence_rate": rates.max(axis=1)}
    if (weights != weights[:, :1]).any():
        columns |= {_rate_column(imt): column for imt, column in enumerate(rates.T)}
    return sample.assign(**columns)[weights.any(axis=1)]


def occurrence_rates(rows: pd.DataFrame, imts: int) -> np.ndarray:
    """Return the weighted rates of a sample's ruptures, with axes (IMT, rupture)."""
    return np.array([rows.get(_rate_column(imt), rows["occurrence_rate"]) for imt in range(imts)])


def _prediction_columns(imts: int) -> list[str]:
    return [f"{name}_{imt}" for name in ("ln_median", "sigma") for imt in range(imts)]


def with_predictions(rows: pd.DataFrame, values: np.ndarray) -> pd.DataFrame:
    """Add the result of a `Predict` to a sample whose branches name backbones of their own.

    An archive holds the table's backbone, and not those, so it could not evaluate them later.
    """
    names = _prediction_columns(values.shape[1])
    return rows.assign(**dict(zip(names, values.reshape(len(names), -1), strict=True)))


def predictions(rows: pd.DataFrame, imts: Sequence[str], tables_backbone: Predict) -> np.ndarray:
    """Return the predictions that a sample holds, or else those of its table's own backbone."""
    if (columns := _prediction_columns(len(imts)))[0] in rows:
        return rows[columns].to_numpy().T.reshape(2, len(imts), -1)
    return tables_backbone(rows, imts)
