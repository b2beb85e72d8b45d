"""All that is checked before a job computes."""

import weakref
from typing import Any

from oq_nonergodic import notices
from oq_nonergodic.engine.gsim import soil
from oq_nonergodic.engine.jobs.inputs import has_sources, motions_from_files
from oq_nonergodic.engine.simulations import limits
from oq_nonergodic.engine.starting import compatibility, conversion, parent
from oq_nonergodic.errors import InputError
from oq_nonergodic.notices import Notice

_FEWER_PATHS = "Set number_of_logic_tree_samples, or use fewer realizations or the marginal branch."
#: The engine makes several calculators from one job's parameters.
_checked: weakref.WeakSet[Any] = weakref.WeakSet()


def _own_tree_and_paths(oq: Any) -> tuple[Any, int]:
    """Return a job's ground-motion tree, and the number of paths that the job will have."""
    from openquake.commonlib import readinput

    if not has_sources(oq):
        tree = readinput.get_gsim_lt(oq)
        return tree, tree.get_num_paths()
    sources = readinput.get_source_model_lt(oq)
    tree = readinput.get_gsim_lt(oq, sources.tectonic_region_types or ["*"])
    return tree, sources.num_samples or int(sources.num_paths) * tree.get_num_paths()


def _simulation_warnings(oq: Any, tree: Any, paths: int) -> list[Notice]:
    limits.check_paths(paths, _FEWER_PATHS)
    limits.check_branches(oq, tree)
    return list(limits.notices_of(oq, tree, parent.ancestors(oq)))


def _check_own_job(oq: Any) -> list[Notice]:
    if source := motions_from_files(oq):
        raise InputError(
            f"{oq.inputs['job_ini']} has non-ergodic branches, but takes its hazard from {source}. "
            "The branches would not be used. Remove one or the other."
        )
    if soil.why_not_served(oq) is None:
        return []
    tree, paths = _own_tree_and_paths(oq)
    soil.check_tree(oq, tree)
    return _simulation_warnings(oq, tree, paths) if limits.is_simulation(oq) else []


def _check_child(oq: Any, names_tables: bool) -> list[Notice]:
    tree, by_label = parent.inherited_trees(oq)
    if names_tables:
        parent.check_branches(oq, tree, by_label)
    if tree is None:
        return []
    soil.check_tree(oq, tree.gsim_lt)
    found = list(parent.notices_of(oq, tree))
    if limits.is_simulation(oq):
        found += _simulation_warnings(oq, tree.gsim_lt, tree.init().get_num_paths())
    return found


def check_job(oq: Any, names_tables: bool) -> list[Notice] | None:
    """Refuse a job that would give wrong results, or else log and return its warnings.

    The job has our branches: it ``names_tables`` itself, or inherits them. The result is None for
    a job that has been checked already.
    """
    if oq in _checked:
        return None
    found = compatibility.check_engine(oq)
    found += conversion.check_files(oq) if names_tables else ()
    found += _check_child(oq, names_tables) if parent.has_parent(oq) else _check_own_job(oq)
    _checked.add(oq)
    notices.give_in_engine(*found)
    return found
