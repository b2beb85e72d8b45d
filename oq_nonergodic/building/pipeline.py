"""Building a table, from top to bottom. `plan` has already settled the options."""

from oq_nonergodic.building.assembly import assemble
from oq_nonergodic.building.budget.accounting import with_budget
from oq_nonergodic.building.domain import lay_out
from oq_nonergodic.building.patches.sampling import draw_patches
from oq_nonergodic.building.plan import Plan
from oq_nonergodic.building.sampling.parts import draw_sample
from oq_nonergodic.building.table_imts.between_periods import derive_periods
from oq_nonergodic.building.table_imts.direct import keep_as_drawn
from oq_nonergodic.building.table_imts.response_spectra import to_response_spectra
from oq_nonergodic.tables.table import Table


def build_table(plan: Plan) -> Table:
    """Lay out, sample, convert, assemble, account. The routes differ only in how they convert."""
    domain = lay_out(plan)
    sample = draw_patches(domain) if plan.model.kept else draw_sample(domain)
    if plan.rvt:
        converted = to_response_spectra(domain, sample, plan.rvt)
    elif plan.route.derived:
        converted = derive_periods(plan, sample)
    else:
        converted = keep_as_drawn(plan, sample)
    return with_budget(assemble(domain, sample, converted), plan, sample.exact)
