"""Dividing a sample of a datastore's ruptures among the tables that they read.

The engine keeps its ruptures only for few sites. `hazard.ruptures` describes the sample.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from oq_nonergodic.engine.datastore.tree_paths import TreePaths
from oq_nonergodic.engine.gsim.backbone import engine_imts
from oq_nonergodic.engine.gsim.cache import CachedBackbone
from oq_nonergodic.engine.gsim.evaluation import evaluate
from oq_nonergodic.engine.gsim.nesting import ours_in
from oq_nonergodic.hazard import ruptures
from oq_nonergodic.hazard.result import Hazard, imts_in, is_modelled
from oq_nonergodic.tables.table import Table


def group_weights(paths: TreePaths) -> np.ndarray:
    """Return the weight with which sources read tables, with axes (site, group, table, IMT)."""
    by_column = paths.reads[..., None] * paths.column_weights[:, :, None]
    sets = range(paths.group_set.max() + 1)
    by_set = [by_column[:, paths.column_set == number].sum(axis=1) for number in sets]
    return np.stack(by_set, axis=1)[:, paths.group_set][paths.label_of_site]


def group_backbones(paths: TreePaths) -> dict[tuple[int, int, str], Any]:
    """Return the backbone that has the most weight, by site, source group and table's digest."""
    totals: dict[tuple[int, int, str], Counter[Any]] = defaultdict(Counter)
    by_label = zip(paths.gsims, paths.column_weights.max(axis=2), strict=True)
    for label, (gsims, weights) in enumerate(by_label):
        for gsim, column_set, weight in zip(gsims, paths.column_set, weights, strict=True):
            for ours in ours_in(gsim):
                member = getattr(ours, "gsims", [ours])[0]  # of those that an AvgGMPE averages
                totals[label, column_set, ours.table_file.digest][member.backbone] += weight
    return {
        (site, group, digest): by_backbone.most_common(1)[0][0]
        for (label, column_set, digest), by_backbone in totals.items()
        for site in np.flatnonzero(paths.label_of_site == label).tolist()
        for group in np.flatnonzero(paths.group_set == column_set).tolist()
    }


def _predicted(table: Table, backbone: Any, rows: pd.DataFrame, imts: Sequence[str]) -> np.ndarray:
    rows = rows.assign(mag=rows["mag"].astype(float).round(3))
    by_magnitude = list(rows.groupby("mag").indices.values())
    evaluated = evaluate(
        table, backbone, rows.to_records(index=False), engine_imts(imts), by_magnitude
    )
    median, means = evaluated.ergodic.ln_median, evaluated.lookup.means
    if means is not None:  # so that the table's first means can be added, whatever the backbone
        median = median + means[table.means_for(backbone.text) or 0] - means[0]
    return np.array([median, evaluated.sigma])


def backbone_of(table: Table) -> ruptures.Predict:
    """Return the function that evaluates a table's own backbone on a sample of ruptures."""
    return partial(_predicted, table, CachedBackbone(table.backbone, table.backbone_files))


def _with_predictions(
    file: Any, rows: pd.DataFrame, heaviest: dict[tuple[int, int, str], Any], imts: Sequence[str]
) -> pd.DataFrame | None:
    """Add the predictions of each site's and group's heaviest backbone, unless it is the table's.

    The result is None if the ruptures lack a parameter that the table or a backbone needs, as they
    may under a site label.
    """
    rows_of = rows.groupby(["sids", "grp_id"]).indices
    backbones = {key: heaviest[(*key, file.digest)] for key in rows_of}
    needs = set(file.table.needs)
    for gsim in (backbone.gsim for backbone in backbones.values()):
        needs |= {*gsim.REQUIRES_RUPTURE_PARAMETERS, *gsim.REQUIRES_DISTANCES}
    if not needs <= set(rows.columns):
        return None
    if all(backbone is file.backbone for backbone in backbones.values()):
        return rows
    values = np.empty((2, len(imts), len(rows)))
    for key, own in rows_of.items():
        values[..., own] = _predicted(file.table, backbones[key], rows.iloc[own], imts)
    return ruptures.with_predictions(rows, values)


def read_sample(store: Any) -> pd.DataFrame:
    """Return a sample of the ruptures in an open datastore, before any logic-tree weight."""
    group = store["rup"]
    return ruptures.sample_of({name: group[name] for name in group if name != "probs_occur"})


def by_table(sample: pd.DataFrame, paths: TreePaths, hazard: Hazard) -> dict[str, pd.DataFrame]:
    """Return the weighted ruptures that read each table, by its digest.

    A table without source or path terms has none. Nor has one whose look-up gives only the rock,
    one that lacks an IMT of the job, or one that is read by sources without Poissonian rates.
    """
    all_weights, heaviest, samples = group_weights(paths), group_backbones(paths), {}
    for position, file in enumerate(paths.tables):
        weights = all_weights[:, :, position]
        rows = ruptures.weighted(sample, weights[sample["sids"], sample["grp_id"]])
        is_poissonian = rows["occurrence_rate"].notna().all()
        has_imts = len(imts_in(file.table, hazard.imts)) == len(hazard.imts)
        is_split = is_modelled(file.table) and not file.table.is_nonlinear
        if weights.any() and is_poissonian and has_imts and is_split:
            rows = rows[rows["occurrence_rate"] > 0].sort_values("sids", kind="stable")
            sites = hazard.sites[hazard.sites.columns.difference(rows.columns)]
            complete = _with_predictions(file, rows.join(sites, on="sids"), heaviest, hazard.imts)
            if complete is not None:
                samples[file.digest] = complete
    return samples
