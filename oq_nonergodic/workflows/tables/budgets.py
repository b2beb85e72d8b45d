"""The variance budget of any table, including one that does not hold its own."""

from dataclasses import replace
from functools import partial

from oq_nonergodic.building.budget.accounting import budget_at_sites
from oq_nonergodic.engine.gsim.typical_sigma import typical_sigmas, typical_taus
from oq_nonergodic.tables.budget import Budget
from oq_nonergodic.tables.sigma import WITHIN
from oq_nonergodic.tables.table import Table


def budget_of(table: Table) -> Budget:
    """Return a table's budget. An imported or older table has none, so work out what we can.

    A stored budget was made before any site terms were held apart, and gains the linear ones here.
    """
    stored = table.budget
    if stored and (table.site_terms is None or table.is_nonlinear):
        return stored
    backbone = table.backbone, table.backbone_files
    taus = partial(typical_taus, *backbone) if table.sigma.kind == WITHIN else None
    here = budget_at_sites(table, partial(typical_sigmas, *backbone), taus)
    if stored is None:
        return here
    own = {"aleatory": here.aleatory, "mean": here.mean, "epistemic": here.epistemic}
    return replace(stored, aleatory_without_data=stored.aleatory, **own)
