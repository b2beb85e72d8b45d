"""The variance budget of any table, as rows."""

from functools import partial

import numpy as np
import pandas as pd

from oq_nonergodic.building.budget.accounting import budget_at_sites
from oq_nonergodic.engine.gsim.typical_sigma import typical_sigmas
from oq_nonergodic.tables.budget import Budget
from oq_nonergodic.tables.table import Table

_COLUMNS = (
    "backbone",
    "aleatory",
    "epistemic",
    "total",
    "mean",
    "epistemic_without_data",
    "total_without_data",
    "mean_without_data",
    "ratio_without_data",
)


def budget_of(table: Table) -> Budget:
    """Return a table's own, or for an imported or older one, what its values can tell."""
    sigmas = partial(typical_sigmas, table.backbone, table.backbone_files)
    return table.budget or budget_at_sites(table, sigmas)


def budget_frame(table: Table, budget: Budget) -> pd.DataFrame:
    """Return a row for each IMT, site, magnitude and distance."""
    imt, site, magnitude, distance = (axis.ravel() for axis in np.indices(budget.mean.shape))
    site, arrays = budget.sites[site], {name: getattr(budget, name) for name in _COLUMNS}
    labels = {"imt": np.array(table.imts)[imt]}
    labels |= {name: getattr(table.sites, name)[site] for name in ("lon", "lat", "vs30")}
    labels |= {"mag": budget.magnitudes[magnitude], "rrup": budget.distances[distance]}
    values = {name: np.nan if array is None else array.ravel() for name, array in arrays.items()}
    return pd.DataFrame(labels | values)
