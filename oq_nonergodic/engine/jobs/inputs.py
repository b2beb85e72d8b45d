"""A job's input files and settings, and the checksums by which a report recognizes the job."""

import json
import os
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from oq_nonergodic.engine.gsim.nesting import (
    TABLE_ARGUMENT,
    names_a_table,
    our_arguments,
    table_paths,
)
from oq_nonergodic.engine.jobs.run_notices import CHECKSUMS, RECORD
from oq_nonergodic.io.files import checksum

#: The attribute of a datastore that holds its `Inputs`, as JSON.
_ATTRIBUTE = "nonergodic_inputs"
#: Settings that name this machine or this run, or that do not change the rates.
_WITHOUT_EFFECT = {
    "base_path",
    "cache",
    "calculation_mode",
    "concurrent_tasks",
    "description",
    "export_dir",
    "exports",
    "hazard_calculation_id",
    "hdf5path",
    "inputs",
    "job_id",
    "mosaic_model",
    "split_time",
}


def _branch_texts(oq: Any) -> tuple[list[str], str]:
    """Return the text of each branch with a table, and the folder from which it names its files."""
    from openquake.hazardlib import valid

    texts, folder = [oq.gsim], oq.base_path
    if tree := oq.inputs.get("gsim_logic_tree"):
        tree = os.path.join(oq.base_path, tree)
        models = ElementTree.parse(tree).iterfind(".//{*}uncertaintyModel")
        texts, folder = [valid.to_toml(model) for model in models], os.path.dirname(tree)
    return [text for text in texts if names_a_table(text)], folder


def branch_tables(oq: Any) -> list[str]:
    """Return the tables that a job names, in its tree or with ``gsim =``, even missing ones."""
    texts, folder = _branch_texts(oq)
    named = (arguments[TABLE_ARGUMENT] for text in texts for arguments in our_arguments(text))
    return sorted({os.path.abspath(os.path.join(folder, str(path))) for path in named})


def tables_of(oq: Any) -> list[str]:
    """Return those of a job's tables that exist, and the files of their branches' backbones."""
    texts, folder = _branch_texts(oq)
    named = (table_paths(text, folder) for text in texts)
    return sorted({path for paths in named for path in paths if os.path.isfile(path)})


def labelled_trees(oq: Any, regions: list[str]) -> dict[str, Any]:
    """Return the ground-motion tree of each of a job's site labels, without the default one."""
    from openquake.hazardlib.gsim_lt import GsimLogicTree

    # Engine 3.23 has no site labels.
    if not getattr(oq, "site_labels", None) or "gsim_logic_tree" not in oq.inputs:
        return {}
    _default, *labelled = GsimLogicTree.read_dict(oq.inputs["gsim_logic_tree"], regions).items()
    return dict(labelled)


def conversion_records(oq: Any) -> list[str]:
    """Return the files in which `convert` has described a job, if it has."""
    paths = (os.path.join(oq.base_path, name) for name in (RECORD, CHECKSUMS))
    return list(filter(os.path.isfile, paths))


def engine_checksum(datastore: Any) -> str:
    """Return the engine's checksum of the settings and files behind an open HDF5 datastore."""
    return str(datastore.attrs.get("checksum32", ""))


def has_sources(oq: Any) -> bool:
    """Tell whether a job has a source model. A scenario has only a rupture."""
    return bool({"source_model", "source_model_logic_tree"} & set(oq.inputs))


def motions_from_files(oq: Any) -> str | None:
    """Say where a job takes its hazard from, if that is not from its GSIMs or a parent."""
    if oq.shakemap_id or oq.shakemap_uri or "shakemap" in oq.inputs:
        return "a ShakeMap"
    if getattr(oq, "ruptures_hdf5", None):  # only engine 3.23 has this
        return "the logic trees in its rupture_model_file"
    files = (role for role in ("gmfs", "hazard_curves", "multi_peril") if role in oq.inputs)
    return next((f"its {role}_file" for role in files), None)


def _plain(value: Any, folder: str) -> Any:
    """Return a setting as JSON gives it back, with paths taken from the job's folder."""
    if isinstance(value, dict):
        return {str(key): _plain(item, folder) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [_plain(item, folder) for item in value]
    if isinstance(value, str) and os.path.isabs(value):
        return Path(os.path.relpath(value, folder)).as_posix()
    return str(float(value) if isinstance(value, int | float | np.number) else value)


@dataclass(frozen=True)
class Inputs:
    """What identifies a job, wherever it lies. ``job`` only says where its job.ini was.

    ``files`` gives each file's SHA-256, by its path from the job's folder. ``settings`` holds
    the parameters that bear on the rates, and which file plays which part.
    """

    job: str
    files: dict[str, str]
    settings: dict[str, Any]

    @classmethod
    def of(cls, oq: Any, files: dict[str, str] | None = None) -> "Inputs":
        """Describe the engine's parameters, reading their files unless ``files`` is given."""
        from openquake.hazardlib.valid import Param

        if files is None:
            paths = {*oq._input_files, *tables_of(oq)}
            files = {
                _plain(path, oq.base_path): checksum(path)
                for path in sorted(filter(os.path.isfile, paths))
            }
        packed = Path(oq.inputs.get("input_zip", "")).name  # its members count instead
        unread = {packed, RECORD, CHECKSUMS}
        files = {name: digest for name, digest in files.items() if Path(name).name not in unread}
        names = {name for name, value in vars(type(oq)).items() if isinstance(value, Param)}
        settings = {name: getattr(oq, name, None) for name in sorted(names - _WITHOUT_EFFECT)}
        settings["intensity_measure_types_and_levels"] = getattr(oq, "hazard_imtls", None)
        settings |= {
            f"{role}_file": paths
            for role, paths in oq.inputs.items()
            if role not in ("job_ini", "input_zip")
        }
        return cls(oq.inputs["job_ini"], files, _plain(settings, oq.base_path))

    @classmethod
    def recorded(cls, datastore: Any) -> "Inputs | None":
        """Return the inputs that an open HDF5 datastore has recorded, if it has."""
        text = datastore.attrs.get(_ATTRIBUTE)
        return cls(**json.loads(text)) if text else None

    def record(self, datastore: Any) -> None:
        datastore.attrs[_ATTRIBUTE] = json.dumps(asdict(self))

    def differences(self, other: "Inputs") -> list[str]:
        """Name the files and settings that differ. A job.ini counts through its settings."""
        jobs = {Path(self.job).name, Path(other.job).name}
        return [
            name
            for ours, theirs in ((self.files, other.files), (self.settings, other.settings))
            for name in sorted({*ours, *theirs} - jobs)
            if ours.get(name) != theirs.get(name)
        ]
