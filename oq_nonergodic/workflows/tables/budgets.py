"""The variance budget of any table, including one that does not hold its own."""

from functools import partial

from oq_nonergodic.building.budget.accounting import budget_at_sites
from oq_nonergodic.engine.gsim.typical_sigma import typical_sigmas
from oq_nonergodic.tables.budget import Budget
from oq_nonergodic.tables.table import Table


def budget_of(table: Table) -> Budget:
    """Return a table's budget. An imported or older table has none, so work out what we can."""
    sigmas = partial(typical_sigmas, table.backbone, table.backbone_files)
    return table.budget or budget_at_sites(table, sigmas)
