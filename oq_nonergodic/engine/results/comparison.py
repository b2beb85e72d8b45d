"""The ergodic counterpart of a calculation that did not take the fast path."""

import logging
import tempfile
from typing import Any
from unittest import mock

import numpy as np

from oq_nonergodic.engine.inputs import Inputs
from oq_nonergodic.engine.jobs.parameters import inputs_of, read_parameters
from oq_nonergodic.engine.jobs.running import run_stock
from oq_nonergodic.engine.nesting import edited, ours_in
from oq_nonergodic.engine.results.hazard import Hazard
from oq_nonergodic.engine.results.reading import read_hazard
from oq_nonergodic.errors import InputError, listing

#: Parameters that cost time, or need the original tree, and do not change the mean rates.
_LEFT_OUT = (
    "collapse_gsim_logic_tree",
    "exports",
    "hazard_calculation_id",
    "postproc_func",
    "quantile_hazard_curves",
    "quantiles",
)
log = logging.getLogger(__name__)


def _ergodic_gsim(gsim: Any) -> Any:
    """Return a branch with each table's backbone in that table's place."""
    from openquake.hazardlib import valid

    from oq_nonergodic.engine.gmpe import ERGODIC

    def to_backbone(arguments: dict[str, Any]) -> None:
        arguments["realization"] = ERGODIC
        arguments.pop("mixture_model", None)

    return valid.gsim(edited(str(gsim), to_backbone)) if ours_in(gsim) else gsim


def _with_backbones(tree: Any) -> Any:
    """Merge each table's branches into its backbone, in place."""
    merged: dict[tuple[str, Any], Any] = {}
    for branch in tree.branches:
        branch.gsim = _ergodic_gsim(branch.gsim)
        first = merged.setdefault((branch.trt, branch.gsim), branch)
        if first is not branch:
            first.weight = first.weight + branch.weight
        first.gsim.weight = first.weight
    tree.branches = list(merged.values())
    for region in tree.values:
        tree.values[region] = [branch.gsim for branch in tree.branches if branch.trt == region]
    return tree


def _same_job(about: dict[str, Any]) -> dict[str, Any]:
    """Return the parameters of a job whose contents are those that gave a calculation's rates."""
    if not all(about["origins"]):
        raise InputError("the calculation has no record of its inputs, to recognize them by")
    origins, problems = [Inputs(**origin) for origin in about["origins"]], []
    overrides = about["overrides"] or {}
    for job, changes in [(about["job"], overrides), *((origin.job, {}) for origin in origins)]:
        try:
            parameters = read_parameters(job, changes)
            now = inputs_of(parameters)
        except InputError as error:
            problems.append(str(error))
            continue
        changed = dict.fromkeys(name for origin in origins for name in now.differences(origin))
        if not changed:
            return parameters
        problems.append(f"the calculation had another {listing(changed)} than {job} has now")
    raise InputError(problems[0])


def ergodic_rates(hazard: Hazard) -> np.ndarray:
    """Run a calculation's job again with the backbones, and return the mean annual rates."""
    parameters = _same_job(hazard.calculations[0])
    from openquake.commonlib import readinput

    log.info("Running the job with the ergodic backbone, for comparison.")
    for name in _LEFT_OUT:
        parameters.pop(name, None)
    read_tree = readinput.get_gsim_lt

    def read_ergodic_tree(*arguments: Any, **keywords: Any) -> Any:
        return _with_backbones(read_tree(*arguments, **keywords))

    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch.object(readinput, "get_gsim_lt", read_ergodic_tree),
    ):
        changes = {
            "calculation_mode": "classical",
            "export_dir": folder,
            "oversampling": "tolerate",
        }
        ergodic = read_hazard(run_stock(parameters | changes, quiet=True))
    if not ergodic.is_comparable(hazard):
        raise InputError("the job now has other sites or levels")
    return ergodic.mean
