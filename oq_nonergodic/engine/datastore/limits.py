"""What keeps a calculation from having a report, checked before the engine computes it."""

import copy
from typing import Any

from oq_nonergodic.engine.datastore import datastores
from oq_nonergodic.engine.datastore.tree_paths import check_label_numbers
from oq_nonergodic.engine.numbering import check_numbering
from oq_nonergodic.errors import InputError, counted

MAX_RATES = 400_000_000


def check_size(name: object, sites: int, paths: int, levels: int) -> None:
    """Refuse more curves than a report takes. ``levels`` counts those of all the IMTs."""
    if sites * paths * levels > MAX_RATES:
        raise InputError(
            f"{name} has more than {MAX_RATES:,} rates by path, the most that a report takes: "
            f"{counted(sites, 'site')} by {counted(paths, 'path')} by {levels:,} levels of all "
            "IMTs. Sample the logic tree, or use fewer sites or realizations."
        )


def _tied_paths(tree: Any) -> int:
    """Count a full logic tree's paths as a report does, with the regions tied."""
    from oq_nonergodic.engine.matched import MatchedLogicTree, match_together

    if tree.num_samples or isinstance(tree.gsim_lt, MatchedLogicTree):
        return int(tree.get_num_paths())
    tied = copy.copy(tree.gsim_lt)
    match_together([tied])
    return len(tree.sm_rlzs) * int(tied.get_num_paths())


def check_calculator(calculator: Any) -> None:
    """Refuse a job whose curves could not be read, once its calculator has read the inputs."""
    oq, store, sites = calculator.oqparam, calculator.datastore, calculator.sitecol.complete
    job = oq.inputs["job_ini"]
    check_numbering(sites.array, job)
    check_label_numbers(job, getattr(oq, "site_labels", None))
    if oq.hazard_calculation_id:
        datastores.check_against_parents(job, sites.array, oq.imtls, store)
        tree = datastores.stored_tree(store).init()
    else:
        tree = calculator.full_lt
    check_size(job, len(sites), _tied_paths(tree), oq.imtls.size)
