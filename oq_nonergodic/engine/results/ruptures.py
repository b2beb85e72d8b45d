"""The ruptures that a calculation with few sites keeps in its datastore."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from oq_nonergodic.engine.nesting import ours_in
from oq_nonergodic.engine.results import datastores
from oq_nonergodic.engine.results.datastores import Column
from oq_nonergodic.engine.results.hazard import Hazard
from oq_nonergodic.engine.results.reading import matched_tree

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


def _weight_of(shared: Any, columns: list[Column], tree: Any) -> float:
    """Return the weight of the paths on which some source groups read a table."""
    return sum(
        tree.weights[paths, -1].sum()
        for gsim, paths in columns
        if any(ours.shared is shared for ours in ours_in(gsim))
    )


def _by_table(store: Any, hazard: Hazard) -> dict[str, pd.DataFrame]:
    tree, sample, found = matched_tree(store), _sample(store["rup"]), {}
    sets, set_of_group = datastores.columns_by_group(store, tree)
    for shared in hazard.tables:
        by_set = np.array([_weight_of(shared, columns, tree) for columns in sets])
        weight = by_set[set_of_group][sample["grp_id"]]
        rows = sample.assign(occurrence_rate=sample["occurrence_rate"] * weight)[weight > 0]
        is_poissonian = rows["occurrence_rate"].notna().all()
        if by_set.any() and is_poissonian:
            rows = rows[rows["occurrence_rate"] > 0].sort_values("sids", kind="stable")
            sites = hazard.sites[hazard.sites.columns.difference(rows.columns)]
            found[shared.digest] = rows.join(sites, on="sids")
    return found


def with_ruptures(hazard: Hazard) -> Hazard:
    """Add to one calculation a weighted sample of the ruptures that read each table.

    ``occurrence_rate`` includes the logic-tree weight of the rupture's source model.
    """
    if hazard.ruptures is not None or not hazard.tables:
        return hazard
    with datastores.opened(hazard.calculations[0]["datastore"]) as store:
        return replace(hazard, ruptures=_by_table(store, hazard) if "rup" in store else {})
