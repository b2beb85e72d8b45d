"""The ergodic counterpart of a calculation that did not take the fast path."""

import logging
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from oq_nonergodic.engine import jobs, results
from oq_nonergodic.engine.backbone import FILE_ARGUMENTS
from oq_nonergodic.engine.logic_tree import Branch, logic_tree_xml
from oq_nonergodic.errors import InputError, listing
from oq_nonergodic.io.files import checksum

#: Parameters that the engine fills in, or that do not change the curves.
_WITHOUT_EFFECT = {
    "base_path",
    "concurrent_tasks",
    "description",
    "export_dir",
    "exports",
    "inputs",
    "job_id",
    "split_time",
}
log = logging.getLogger(__name__)


def input_checksums(parameters: dict[str, Any]) -> dict[str, str]:
    """Return the SHA-256 of every file that a job reads, by its path from the job's folder."""
    from openquake.commonlib import readinput

    with jobs.engine_errors(parameters["inputs"]["job_ini"]):
        paths = readinput.get_oqparam(dict(parameters), validate=False)._input_files
    base = Path(parameters["base_path"])
    return {
        (
            path.relative_to(base) if path.is_relative_to(base) else Path(path.name)
        ).as_posix(): checksum(path)
        for path in map(Path, paths)
        if path.is_file()
    }


def _backbone_sets(tree: Any, folder: Path) -> dict[str, list[Branch]]:
    """Return the branch sets with each table's branches merged into its backbone."""
    from oq_nonergodic.engine.matched import is_ours

    sets: dict[str, dict[str, float]] = {}
    for branch in tree.branches:
        gsim, text = branch.gsim, str(branch.gsim)
        if is_ours(gsim):
            text = gsim.shared.table.backbone
            for name, data in gsim.shared.table.backbone_files.items():
                unique = f"{gsim.shared.digest[:8]}_{name}"
                (folder / unique).write_bytes(data)
                text = text.replace(name, unique)
        elif any(name.endswith(FILE_ARGUMENTS) for name in gsim.kwargs):
            raise InputError(f"the branch {type(gsim).__name__} reads files of its own")
        text = text.strip("[]") if "\n" not in text else text
        weights = sets.setdefault(branch.trt, {})
        weights[text] = weights.get(text, 0) + branch.weight["weight"]
    return {region: list(weights.items()) for region, weights in sets.items()}


def _plain(value: Any) -> Any:
    """Return a parameter in a form that storing it does not change."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [_plain(item) for item in value]
    return str(float(value) if isinstance(value, int | float | np.number) else value)


def _check_unchanged(store: Any, now: Any) -> None:
    """Refuse a job that no longer describes the calculation."""
    from openquake.hazardlib.valid import Param

    then, written = store["oqparam"], Path(store.filename).stat().st_mtime
    if "input_zip" not in then.inputs and any(
        Path(path).stat().st_mtime > written for path in now._input_files
    ):
        raise InputError("the job's files have changed since the calculation")
    settings = {
        name for name, value in vars(type(now)).items() if isinstance(value, Param)
    } - _WITHOUT_EFFECT
    if changed := [
        name
        for name in sorted(settings)
        if _plain(getattr(then, name, None)) != _plain(getattr(now, name, None))
    ]:
        raise InputError(f"the calculation had another {listing(changed)} than its job.ini")


def ergodic_rates(about: dict[str, Any]) -> np.ndarray:
    """Run a calculation's job again with the backbones, and return the mean annual rates."""
    from openquake.commonlib import readinput

    log.info("Running the job with the ergodic backbone, for comparison.")
    parameters = jobs.read_parameters(about["job"], about["overrides"])
    with results.opened(about["datastore"]) as store, tempfile.TemporaryDirectory() as folder:
        _check_unchanged(store, readinput.get_oqparam(dict(parameters)))
        tree = Path(folder, "backbones.xml")
        tree.write_text(
            logic_tree_xml(_backbone_sets(store["full_lt"].gsim_lt, Path(folder))), "utf-8"
        )
        for name in (
            "gsim",
            "quantiles",
            "quantile_hazard_curves",
            "collapse_gsim_logic_tree",
            "exports",
        ):
            parameters.pop(name, None)
        parameters["inputs"]["gsim_logic_tree"] = str(tree)
        parameters |= {
            "calculation_mode": "classical",
            "export_dir": folder,
            "oversampling": "tolerate",
        }
        return results.read_hazard(jobs.run_job(parameters, quiet=True)).mean
