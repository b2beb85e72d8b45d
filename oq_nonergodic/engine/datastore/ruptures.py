"""The ruptures that a calculation with few sites keeps in its datastore."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from oq_nonergodic.engine.datastore import datastores
from oq_nonergodic.engine.gsim.backbone import engine_imts
from oq_nonergodic.engine.gsim.evaluation import evaluate
from oq_nonergodic.hazard.result import Hazard
from oq_nonergodic.tables.table import Table

#: Beyond this distance in km, ruptures are sampled with a chance that falls as its square.
_KEEP_ALL_WITHIN = 30.0
_ENOUGH = 20_000


def _sample(stored: Any) -> pd.DataFrame:
    """Return some of the stored ruptures, with rates that make up for those left out."""
    rrup = stored["rrup"][:]
    chance = np.ones(len(rrup))
    if len(rrup) > _ENOUGH:
        chance = np.minimum(1, (_KEEP_ALL_WITHIN / np.maximum(rrup, 1)) ** 2)
    kept = np.random.default_rng(0).random(len(rrup)) < chance
    rows = pd.DataFrame({name: stored[name][:][kept] for name in stored if name != "probs_occur"})
    return rows.assign(occurrence_rate=rows["occurrence_rate"] / chance[kept])


def _rate_column(imt: int) -> str:
    return f"occurrence_rate_{imt}"


def occurrence_rates(rows: pd.DataFrame, imts: int) -> np.ndarray:
    """Return the weighted rates of a sample's ruptures, with axes (IMT, rupture)."""
    return np.array([rows.get(_rate_column(imt), rows["occurrence_rate"]) for imt in range(imts)])


def _prediction_columns(imts: int) -> list[str]:
    return [f"{name}_{imt}" for name in ("ln_median", "sigma") for imt in range(imts)]


def _predicted(table: Table, backbone: Any, rows: pd.DataFrame, imts: Sequence[str]) -> np.ndarray:
    rows = rows.assign(mag=rows["mag"].astype(float).round(3))
    by_magnitude = list(rows.groupby("mag").indices.values())
    found = evaluate(table, backbone, rows.to_records(index=False), engine_imts(imts), by_magnitude)
    median, means = found.ergodic[0], found.lookup.means
    if means is not None:  # so that the table's first means can be added, whatever the backbone
        median = median + means[table.means_for(backbone.text) or 0] - means[0]
    return np.array([median, found.sigma])


def predictions(shared: Any, rows: pd.DataFrame, imts: Sequence[str]) -> np.ndarray:
    """Return a sample's ergodic ln medians and table's sigmas, with axes (2, IMT, rupture)."""
    if (columns := _prediction_columns(len(imts)))[0] in rows:
        return rows[columns].to_numpy().T.reshape(2, len(imts), -1)
    return _predicted(shared.table, shared.backbone, rows, imts)


def _with_predictions(shared: Any, rows: pd.DataFrame, hazard: Hazard) -> pd.DataFrame | None:
    """Add the predictions of each site's and group's heaviest backbone, unless it is the table's.

    The result is None if the ruptures lack what it needs, as they may under a site label.
    """
    assert hazard.group_backbones is not None
    rows_of = rows.groupby(["sids", "grp_id"]).indices
    backbones = {key: hazard.group_backbones[(*key, shared.digest)] for key in rows_of}
    needs = set(shared.table.needs)
    for gsim in (backbone.gsim for backbone in backbones.values()):
        needs |= {*gsim.REQUIRES_RUPTURE_PARAMETERS, *gsim.REQUIRES_DISTANCES}
    if not needs <= set(rows.columns):
        return None
    if all(backbone is shared.backbone for backbone in backbones.values()):
        return rows
    values = np.empty((2 * len(hazard.imts), len(rows)))
    for key, own in rows_of.items():
        found = _predicted(shared.table, backbones[key], rows.iloc[own], hazard.imts)
        values[:, own] = found.reshape(len(values), -1)
    return rows.assign(**dict(zip(_prediction_columns(len(hazard.imts)), values, strict=True)))


def _weighted(sample: pd.DataFrame, weights: np.ndarray) -> pd.DataFrame:
    """Scale the rates by weights with axes (rupture, IMT), and drop the ruptures without any."""
    rates = sample["occurrence_rate"].to_numpy()[:, None] * weights
    columns = {"occurrence_rate": rates.max(axis=1)}
    if (weights != weights[:, :1]).any():
        columns |= {_rate_column(imt): column for imt, column in enumerate(rates.T)}
    return sample.assign(**columns)[weights.any(axis=1)]


def _by_table(store: Any, hazard: Hazard, group_weights: np.ndarray) -> dict[str, pd.DataFrame]:
    sample, found = _sample(store["rup"]), {}
    for position, shared in enumerate(hazard.tables):
        weights = group_weights[:, :, position]
        rows = _weighted(sample, weights[sample["sids"], sample["grp_id"]])
        is_poissonian = rows["occurrence_rate"].notna().all()
        if weights.any() and is_poissonian and not shared.table.is_null:
            rows = rows[rows["occurrence_rate"] > 0].sort_values("sids", kind="stable")
            sites = hazard.sites[hazard.sites.columns.difference(rows.columns)]
            complete = _with_predictions(shared, rows.join(sites, on="sids"), hazard)
            if complete is not None:
                found[shared.digest] = complete
    return found


def with_ruptures(hazard: Hazard) -> Hazard:
    """Add to one calculation a weighted sample of the ruptures that read each table.

    ``occurrence_rate`` includes the logic-tree weight of the rupture's source model and of the
    table. Where that depends on the IMT it is the largest, and `occurrence_rates` gives each one's.
    Amplified curves get none: a rupture's motion on rock cannot be set against levels on soil.
    """
    if hazard.ruptures is not None or not hazard.tables:
        return hazard
    (about,) = hazard.calculations
    if hazard.group_weights is None or about["amplification"]:
        return replace(hazard, ruptures={})
    with datastores.opened(about["datastore"]) as store:
        return replace(hazard, ruptures=_by_table(store, hazard, hazard.group_weights))
