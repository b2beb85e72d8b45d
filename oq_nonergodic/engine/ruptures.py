"""The ruptures that a calculation with few sites keeps in its datastore."""

from typing import Any

import numpy as np
import pandas as pd

from oq_nonergodic.engine import results

#: Beyond this distance in km, ruptures are sampled with a chance that falls as its square.
_KEEP_ALL_WITHIN = 30.0
_ENOUGH = 20_000


def stored_ruptures(hazard: results.Hazard, shared: Any) -> pd.DataFrame | None:
    """Return a weighted sample of the ruptures that read a table, or None if none were kept.

    ``occurrence_rate`` includes the logic-tree weight of the rupture's source model.
    """
    for about in hazard.calculations:
        with results.opened(about["datastore"]) as store:
            if "rup" not in store:
                continue
            sets, inverse = results.columns_by_group(store, tree := results.logic_tree(store)[0])
            weights = [
                sum(
                    tree.weights[paths, -1].sum()
                    for gsim, paths in columns
                    if getattr(gsim, "shared", None) is shared
                )
                for columns in sets
            ]
            if not any(weights):
                continue
            group = store["rup"]
            rrup = group["rrup"][:]
            chance = (
                np.minimum(1, (_KEEP_ALL_WITHIN / np.maximum(rrup, 1)) ** 2)
                if len(rrup) > _ENOUGH
                else 1 + 0 * rrup
            )
            kept = np.random.default_rng(0).random(len(rrup)) < chance
            rows = pd.DataFrame(
                {name: group[name][:][kept] for name in group if name != "probs_occur"}
            )
            rows["occurrence_rate"] *= np.array(weights)[inverse][rows["grp_id"]] / chance[kept]
            if rows["occurrence_rate"].isna().any():  # non-Poissonian
                return None
            rows = rows[rows["occurrence_rate"] > 0].sort_values("sids", kind="stable")
            return rows.join(hazard.sites[hazard.sites.columns.difference(rows.columns)], on="sids")
    return None
