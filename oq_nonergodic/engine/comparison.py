"""The ergodic counterpart of a calculation that did not take the fast path."""

import logging
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from oq_nonergodic.engine import jobs, results
from oq_nonergodic.engine.logic_tree import Branch, logic_tree_xml
from oq_nonergodic.errors import InputError
from oq_nonergodic.io.files import checksum

log = logging.getLogger(__name__)


def input_checksums(parameters: dict[str, Any]) -> dict[str, str]:
    """Return the SHA-256 of every file that a job reads, by its path from the job's folder."""
    from openquake.commonlib import readinput

    with jobs.engine_errors(parameters["inputs"]["job_ini"]):
        paths = readinput.get_oqparam(dict(parameters), validate=False)._input_files
    base = Path(parameters["base_path"])
    return {
        (path.relative_to(base) if path.is_relative_to(base) else Path(path.name)).as_posix(): checksum(path)
        for path in map(Path, paths)
        if path.is_file()
    }


def _backbone_sets(tree: Any, folder: Path) -> dict[str, list[Branch]]:
    """Return the branch sets with each table's branches merged into its backbone."""
    from oq_nonergodic.engine.matched import is_ours

    sets: dict[str, dict[str, float]] = {}
    for branch in tree.branches:
        gsim, text = branch.gsim, str(branch.gsim)
        files = {Path(v).name: v for k, v in gsim.kwargs.items() if k.endswith(("_file", "_table"))}
        if is_ours(gsim):
            text = gsim.shared.table.backbone
            for name, data in gsim.shared.table.backbone_files.items():
                unique = f"{gsim.shared.digest[:8]}_{name}"
                (folder / unique).write_bytes(data)
                text = text.replace(name, unique)
        elif files:
            raise InputError(f"the branch {type(gsim).__name__} reads files of its own")
        text = text.strip("[]") if "\n" not in text else text
        weights = sets.setdefault(branch.trt, {})
        weights[text] = weights.get(text, 0) + branch.weight["weight"]
    return {region: list(weights.items()) for region, weights in sets.items()}


def ergodic_rates(about: dict[str, Any]) -> np.ndarray:
    """Run a calculation's job again with the backbones, and return the mean annual rates."""
    from openquake.commonlib import readinput

    log.info("Running the job with the ergodic backbone, for comparison.")
    parameters = jobs.read_parameters(about["job"], about["overrides"])
    with results.opened(about["datastore"]) as store, tempfile.TemporaryDirectory() as folder:
        then, now = store["oqparam"], readinput.get_oqparam(dict(parameters))
        written = Path(about["datastore"]).stat().st_mtime
        from_zip = "input_zip" in then.inputs
        if not from_zip and any(Path(path).stat().st_mtime > written for path in now._input_files):
            raise InputError("the job's files have changed since the calculation")
        settings = ("truncation_level", "maximum_distance", "area_source_discretization", "minimum_magnitude")
        if any(str(getattr(then, name, None)) != str(getattr(now, name, None)) for name in settings):
            raise InputError("the calculation overrode parameters of its job.ini")
        tree = Path(folder, "backbones.xml")
        tree.write_text(logic_tree_xml(_backbone_sets(store["full_lt"].gsim_lt, Path(folder))), "utf-8")
        for name in ("gsim", "quantiles", "quantile_hazard_curves", "collapse_gsim_logic_tree", "exports"):
            parameters.pop(name, None)
        parameters["inputs"]["gsim_logic_tree"] = str(tree)
        parameters |= {"calculation_mode": "classical", "export_dir": folder, "oversampling": "tolerate"}
        return results.read_hazard(jobs.run_job(parameters, quiet=True)).mean
