"""Copying a job with all the files that it reads, without writing beside the original."""

import ast
import os
import re
import shutil
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from oq_nonergodic.engine import patches
from oq_nonergodic.engine.converting import ini, trees
from oq_nonergodic.engine.jobs.parameters import FILE_ENDINGS, engine_errors, is_setting
from oq_nonergodic.engine.patches import catalogue
from oq_nonergodic.errors import InputError
from oq_nonergodic.io.files import as_list, read_text, write_text

#: Where the files go if some lie outside the job's folder, and where archives are unpacked.
_INPUTS, _UNPACKED = "inputs", "unpacked"
#: The settings that the engine unpacks beside the archive, and those that list several files.
_ARCHIVES = ("exposure_file", "source_model_logic_tree_file")
_LISTS = ("hazard_curves", "gmfs", "site_model", "source_model", "exposure")


def _names_files(key: str, value: str) -> bool:
    is_reqv = value.endswith(".hdf5") and key != "description"
    return bool(value) and (key.endswith(FILE_ENDINGS) or is_reqv)


def _renamed(key: str, value: str, rename: Callable[[str], str]) -> str:
    """Return a setting with each of its paths renamed, or as it is if none changes."""
    if value.startswith("{"):
        old = ast.literal_eval(value)
        new = {
            name: [*map(rename, paths)] if isinstance(paths, list) else rename(paths)
            for name, paths in old.items()
        }
        return value if new == old else repr(new)
    paths = value.split() if key.rpartition("_")[0] in _LISTS else [value]
    renamed = [*map(rename, paths)]
    return value if renamed == paths else " ".join(renamed)


def _relative(path: Path, folder: Path) -> str:
    return Path(os.path.relpath(path, folder)).as_posix()


def _unspaced(path: Path, job_folder: Path, root: Path) -> Path:
    """Return a path from ``root``, with no spaces in the folders that lead down to the job.

    Those folders enter the copy's settings, and the engine splits a list of files at spaces.
    """
    common = Path(os.path.commonpath([path, job_folder]))
    return Path(re.sub(r"\s", "_", str(common.relative_to(root)))) / path.relative_to(common)


def _unpack_archives(settings: dict[str, str], source: Path, target: Path) -> dict[str, str]:
    """Unpack zipped inputs in the copy, and return the settings that then name them."""
    from openquake.commonlib import readinput

    def unpack(key: str, path: str) -> str:
        if not path.endswith(".zip"):
            return path
        if (source / path).with_suffix(".xml").exists():  # the engine then reads that
            return path.removesuffix(".zip") + ".xml"
        folder = target / _UNPACKED / key / Path(path).stem
        folder.mkdir(parents=True)
        archive = Path(shutil.copyfile(source / path, folder / Path(path).name))
        readinput.update({"inputs": {}}, [(key, archive.name)], str(folder))
        archive.unlink()
        return _relative(archive.with_suffix(".xml"), source)

    return {
        key: _renamed(key, settings[key], partial(unpack, key))
        for key in _ARCHIVES
        if settings.get(key)
    }


def source_model_files(oq: Any) -> list[Path]:
    """Return the files of ``source_model_file``. Engine 3.23 holds one name, and not a list."""
    return [Path(path) for path in as_list(oq.inputs.get("source_model", ()))]


def files_of(oq: Any) -> set[Path]:
    """Return every file that a job reads, apart from its job.ini."""
    beside_sources = [path.with_suffix(".hdf5") for path in source_model_files(oq)]
    files = {*map(Path, oq._input_files), *filter(Path.is_file, beside_sources)}
    files |= {path for branch in trees.branches_of(oq) for path in branch.files}
    return files - {Path(oq.inputs["job_ini"])}


def _folders_passed(files: set[Path]) -> set[Path]:
    """Return the folders that paths in XML files climb to, as in ``../job/table.hdf5``."""
    found = set()
    for path in (path for path in files if path.suffix.lower() in (".xml", ".nrml")):
        climbs = re.findall(
            rb"\.\./(?:\.\./)*", path.read_bytes().replace(b"\0", b"")
        )  # UTF-16 too
        found |= {Path(os.path.normpath(path.parent / climb.decode())) for climb in set(climbs)}
    return found


def _parameters(job: Path, settings: dict[str, str]) -> Any:
    """Return the engine's parameters for some settings in a job's folder, without validating."""
    from openquake.commonlib import readinput

    parameters = {"base_path": str(job.parent), "inputs": {"job_ini": str(job)}}
    readinput.update(parameters, settings.items(), str(job.parent))
    return readinput.get_oqparam(parameters, validate=False)


def _check_overrides(overrides: Mapping[str, str | None]) -> None:
    """Refuse a misspelt parameter. The engine would only warn, and go on without it."""
    for key in map(str.lower, overrides):
        if not is_setting(key):
            raise InputError(f"The engine has no parameter {key}. Check its spelling.")


def _check_convertible(job: Path, settings: dict[str, str]) -> None:
    if settings.get("hazard_calculation_id"):
        raise InputError(
            f"{job} takes its hazard from a parent (hazard_calculation_id). Convert the parent's "
            "job, and run this one on its result."
        )
    if not (settings.get("gsim") or settings.get("gsim_logic_tree_file")):
        raise InputError(f"{job} has neither gsim nor gsim_logic_tree_file, so nothing to convert.")


def copy_job(
    job: Path, overrides: Mapping[str, str | None], copy: Path
) -> tuple[set[Path], dict[str, str]]:
    """Write a job as ``copy``, with its files in that folder. An override of None removes a key.

    Returns the original's files and its settings.
    """
    source, target = job.parent, copy.parent
    patches.require(catalogue.BRANCHES, catalogue.JOB_CHECK, catalogue.JOBS)
    _check_overrides(overrides)
    with engine_errors(job):
        original = read_text(job)
        text = ini.edited(original, {key.lower(): value for key, value in overrides.items()})
        settings = ini.settings_in(text)
        _check_convertible(job, settings)
        unpacked = settings | _unpack_archives(settings, source, target)
        oq = _parameters(job, unpacked)
        files = {path for path in files_of(oq) if not path.is_relative_to(target / _UNPACKED)}
        root = Path(os.path.commonpath([source, *files, *_folders_passed(files)]))
        mirrored = target if root == source else target / _INPUTS

        has_lists = any(key.rpartition("_")[0] in _LISTS for key in unpacked)

        def in_copy(path: Path) -> Path:
            if path.is_relative_to(target):
                return path
            return mirrored / (
                _unspaced(path, source, root) if has_lists else path.relative_to(root)
            )

        def rename(path: str) -> str:
            return _relative(in_copy(Path(os.path.normpath(source / path))), target)

        for path in files:
            in_copy(path).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(path, in_copy(path))
        moved = {k: _renamed(k, v, rename) for k, v in unpacked.items() if _names_files(k, v)}
        if "gsim_logic_tree" not in oq.inputs:
            (branch,) = trees.branches_of(oq)
            moved["gsim"] = branch.text(rename) if branch.files else settings["gsim"]
    write_text(copy, ini.edited(text, {k: v for k, v in moved.items() if v != settings[k]}))
    return {job, *files}, ini.settings_in(original, is_strict=False)
