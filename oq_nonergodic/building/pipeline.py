"""Building a table, from top to bottom. Its `Plan` has already settled the options."""

from collections.abc import Callable

from oq_nonergodic.building.assembly import assemble
from oq_nonergodic.building.budget.accounting import with_budget
from oq_nonergodic.building.domain import SimulationDomain, lay_out
from oq_nonergodic.building.exact_variance import with_exact_variance
from oq_nonergodic.building.patches.sampling import draw_patches
from oq_nonergodic.building.plan import Plan
from oq_nonergodic.building.redivision import with_given_sigma
from oq_nonergodic.building.reliance.leaving_out import with_influence
from oq_nonergodic.building.request.options import NET, PARTS, PATCHES
from oq_nonergodic.building.sampling.drawn import DrawnTerms
from oq_nonergodic.building.sampling.parts import draw_parts
from oq_nonergodic.building.sigma_classes import with_sigma_classes
from oq_nonergodic.building.table_imts.between_periods import derive_periods
from oq_nonergodic.building.table_imts.direct import keep_as_drawn
from oq_nonergodic.building.table_imts.response_spectra import to_response_spectra
from oq_nonergodic.tables.table import Table

#: By layout. Net grids are the sum of the parts.
_SAMPLERS: dict[str, Callable[[SimulationDomain], DrawnTerms]] = {
    NET: draw_parts,
    PARTS: draw_parts,
    PATCHES: draw_patches,
}


def build_table(plan: Plan) -> Table:
    """Lay out, sample, carry to the table's IMTs, assemble, settle sigma, account, and trace."""
    domain = lay_out(plan)
    drawn = _SAMPLERS[plan.layout](domain)
    if plan.rvt:
        carried = to_response_spectra(domain, drawn, plan.rvt)
    elif plan.route.derived:
        carried = derive_periods(plan, drawn)
    else:
        carried = keep_as_drawn(plan, drawn)
    table = with_exact_variance(assemble(domain, carried), domain, carried)
    table = with_sigma_classes(table, plan)
    table = with_given_sigma(table, plan, drawn.exact)
    return with_influence(with_budget(table, plan, drawn.exact), domain)
