"""A job that runs on a parent (``--hc``). The engine takes the parent's trees, and not its own."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any

import numpy as np

from oq_nonergodic.engine.gsim.nesting import adjusting_in, edited, is_ours, ours_in
from oq_nonergodic.engine.jobs.inputs import Inputs, labelled_trees
from oq_nonergodic.engine.jobs.parentage import Parentage
from oq_nonergodic.engine.trees.writing import ANY_REGION
from oq_nonergodic.errors import InputError, listing
from oq_nonergodic.notices import Notice


def has_parent(oq: Any) -> bool:
    """Tell whether a job has a parent that has run. A parent given as a job.ini has yet to run."""
    return bool(oq.hazard_calculation_id) and not str(oq.hazard_calculation_id).endswith(".ini")


@contextmanager
def _opened_parent(oq: Any) -> Iterator[Any]:
    """Open the parent as the calculator will: a relative path starts from the working folder."""
    from openquake.commonlib import datastore

    with closing(datastore.read(oq.hazard_calculation_id)) as store:
        yield store


def record_parent(oq: Any, child: Any) -> None:
    """Keep in a job's open HDF5 datastore which parent it has, if any."""
    if has_parent(oq):
        with _opened_parent(oq) as parent:
            Parentage.of(parent.hdf5).record(child)


def has_our_ancestor(oq: Any) -> bool:
    """Tell whether a job descends from a calculation with our branches."""
    if not has_parent(oq):
        return False
    with _opened_parent(oq) as parent:
        if Inputs.recorded(parent.hdf5) is not None:
            return True
        return "oqparam" in parent.hdf5 and has_our_ancestor(parent["oqparam"])


def inherited_trees(oq: Any) -> tuple[Any, dict[str, Any]]:
    """Return the logic tree that a job takes from its ancestors, and those of their site labels.

    The first is None if there is none with GSIMs, as where the fields came from a file.
    """
    if not has_parent(oq):
        return None, {}
    with _opened_parent(oq) as parent:
        tree = parent["full_lt"] if "full_lt" in parent.hdf5 else None
        if not _has_gsims(tree):  # a grandchild stores a dummy
            return inherited_trees(parent["oqparam"])
        names = (name for name in parent.hdf5 if name.startswith("gsim_lt"))
        return tree, {name.removeprefix("gsim_lt"): parent[name] for name in names}


def _has_gsims(tree: Any) -> bool:
    return hasattr(tree, "gsim_lt") and str(tree.gsim_lt.branches[0].gsim) != "[FromFile]"


def ancestors(oq: Any) -> Iterator[Any]:
    """Yield the parameters of a job's parent, of that one's parent, and so on."""
    while has_parent(oq):
        with _opened_parent(oq) as parent:
            oq = parent["oqparam"]
        yield oq


def _identity(gsim: Any) -> str:
    """Return a text that is equal for two branches only if they give the same motions."""
    wrappers = "" if is_ours(gsim) else edited(str(gsim), dict.clear)
    inside = [
        (g.table_file.digest, g.realization, g.backbone.text, getattr(g, "mixture_model", None))
        for g in ours_in(gsim)
    ]
    return f"{wrappers} {inside}"


def _our_branches(tree: Any, region: str) -> list[tuple[str, list[tuple[str, float]]]]:
    """Return our branches in a region, each with its weights by IMT, in a fixed order."""
    return sorted(
        (_identity(branch.gsim), sorted(branch.weight.dic.items()))
        for branch in tree.branches
        if (ANY_REGION in (region, branch.trt) or branch.trt == region) and ours_in(branch.gsim)
    )


def _are_alike(own: list[Any], theirs: list[Any]) -> bool:
    def names(branches: list[Any]) -> list[Any]:
        return [(identity, [imt for imt, _ in weights]) for identity, weights in branches]

    def numbers(branches: list[Any]) -> list[float]:
        return [weight for _, weights in branches for _, weight in weights]

    return names(own) == names(theirs) and np.allclose(numbers(own), numbers(theirs), atol=1e-6)


def _takes_own_branches(own: Any, inherited: Any) -> bool:
    """Tell whether an inherited tree has a job's non-ergodic branches, in each of its regions."""
    compared = False
    for region in inherited.values:
        branches = _our_branches(own, region)
        if branches and not _are_alike(branches, _our_branches(inherited, region)):
            return False
        compared |= bool(branches)
    return compared or not ours_in([branch.gsim for branch in own.branches])


def check_branches(oq: Any, tree: Any, by_label: dict[str, Any]) -> None:
    """Refuse a job that names tables, unless it inherits those very branches."""
    from openquake.commonlib import readinput

    pairs = [(readinput.get_gsim_lt(oq), tree and tree.gsim_lt)]
    pairs += [(own, by_label.get(name)) for name, own in labelled_trees(oq, [ANY_REGION]).items()]
    if all(theirs is not None and _takes_own_branches(own, theirs) for own, theirs in pairs):
        return
    is_ergodic = not (tree and ours_in([branch.gsim for branch in tree.gsim_lt.branches]))
    has = "is ergodic" if is_ergodic else "has other tables, realizations, backbones or weights"
    raise InputError(
        f"{oq.inputs['job_ini']} has non-ergodic branches, but the engine would ignore them and "
        f"take the logic tree of its parent, calculation {oq.hazard_calculation_id}, which {has}. "
        "Run it without a parent (no --hc, and alone in `oq engine --run`), or on a parent with "
        "the same branches, such as this job with calculation_mode = preclassical."
    )


def notices_of(oq: Any, tree: Any) -> Iterator[Notice]:
    """Warn a job that names ergodic GSIMs where it inherits a model's branches."""
    from openquake.commonlib import readinput

    if "gsim_logic_tree" not in oq.inputs and oq.gsim == "[FromFile]":
        return
    own = readinput.get_gsim_lt(oq)
    regions = [
        "every region" if region == ANY_REGION else region
        for region, gsims in tree.gsim_lt.values.items()
        if adjusting_in(gsims) and not _our_branches(own, region)
    ]
    if regions:
        yield Notice(
            "inherited-branches",
            f"The results are non-ergodic in {listing(regions)}, although this job names ergodic "
            f"GSIMs. The engine takes the logic tree of its parent, calculation "
            f"{oq.hazard_calculation_id}.",
        )
