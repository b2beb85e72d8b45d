# TEMPORARY
from oq_nonergodic.tables.origin import Ranges as Ranges
from oq_nonergodic.tables.origin import largest_in_company as largest_in_company
from oq_nonergodic.tables.table import Table


def recorded_ranges(table: Table) -> Ranges | None:
    return table.origin.recorded_ranges
