"""A study's inputs: copying the small ones beside it, and finding them all again unchanged."""

import itertools
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from oq_nonergodic import notices
from oq_nonergodic.building.request.table_request import GivenModel
from oq_nonergodic.engine.jobs.run_notices import CHECKSUMS, RECORD, STUDY
from oq_nonergodic.errors import InputError, listing
from oq_nonergodic.fitted.model import Model
from oq_nonergodic.fitted.storage import SHIPPED, model_path
from oq_nonergodic.io.files import checksum, read_bytes, write_bytes
from oq_nonergodic.io.folders import listed_checksums
from oq_nonergodic.workflows.studies.choices import ERGODIC_JOB, JOB, TREE, Study
from oq_nonergodic.workflows.studies.keys import OBJECT
from oq_nonergodic.workflows.tables.regions import is_fitted


def copy_own_file(file: Path, option: str, draft: Path, is_free: Callable[[str], bool]) -> str:
    """Copy a user's file into a draft, unless the job has it there already, and return its name.

    It keeps its own name, which the tables record. Where that is taken, in the draft or according
    to ``is_free``, it goes into a folder named for its option.
    """
    data = read_bytes(file)
    for path in sorted(draft.rglob("*")):
        if path.name == file.name and path.is_file() and path.read_bytes() == data:
            return path.relative_to(draft).as_posix()
    folders = (f"own_{option}{f'_{n}' if n > 1 else ''}/" for n in itertools.count(1))
    names = (folder + file.name for folder in itertools.chain([""], folders))
    ours = (JOB, TREE, RECORD, CHECKSUMS, STUDY)
    name = next(
        n for n in names if n.lower() not in ours and not (draft / n).exists() and is_free(n)
    )
    write_bytes(draft / name, data)
    return name


def check_files(study: Study) -> None:
    """Refuse a study if a file of its job, its site terms or its sigma is missing or has changed.

    A file whose checksum the study lacks is taken as it is.
    """
    folder, record = study.path.parent, study.record
    own = {Path(os.path.normpath(file)) for file in study.choices.own_files.values()}
    listed = {Path(os.path.normpath(folder / n)): x for n, x in record.own_files.items()}
    expected = {folder / name: digest for name, digest in record.job_files.items()}
    digests = [*expected.items(), *((path, listed[path]) for path in own & listed.keys())]
    if missing := sorted({p for p in (folder / ERGODIC_JOB, *expected, *own) if not p.is_file()}):
        raise InputError(
            f"{study.path} needs {listing(missing)}, which cannot be found. Keep the study in its "
            "folder, and restore the file there. If it is no longer needed, take its name out of "
            "the study."
        )
    if changed := sorted({path for path, digest in digests if checksum(path) != digest.lower()}):
        raise InputError(
            f"Changed since {study.path} was written: {listing(changed)}. Restore the original to "
            "get the same tables. To accept the change, delete each line with that file's checksum "
            "at the end of the study."
        )


def warn_of_lost_edits(study: Study) -> None:
    """Warn if the converted job or its tree was edited, since a rebuilt one starts afresh."""
    folder = study.path.parent
    written = listed_checksums(folder / CHECKSUMS)
    paths = [path for path in (folder / JOB, folder / TREE) if path in written and path.is_file()]
    if edited := [path for path in paths if checksum(path) != written[path]]:
        notices.warn(
            "edits-not-rebuilt",
            f"Your edits to {listing(edited)} are not part of the study, which starts from "
            f"{ERGODIC_JOB}. To keep a setting, put it under [parameters] in {study.path.name}.",
        )


class NamedModel(NamedTuple):
    """A model as a study names it. ``sha256`` is empty if the study has none for it."""

    name: str
    sha256: str

    def place(self, study: Path) -> GivenModel:
        """Return the model that the name stands for."""
        is_file = is_fitted(self.name) and self.name.lower() not in SHIPPED
        return Path(os.path.normpath(study.parent / self.name)) if is_file else self.name


def _digest(model: GivenModel) -> str | None:
    """Return the checksum of a model's file, or None if there is no such file."""
    if isinstance(model, Model) or not model_path(model).is_file():
        return None
    return checksum(model_path(model))


def _found(named: NamedModel, study: Path, moved: Sequence[GivenModel]) -> GivenModel | None:
    """Look for a model at its last path, among the moved ones, and in or beside the folder."""
    place = named.place(study)
    if not is_fitted(place):
        return place
    if not named.sha256:
        return place if _digest(place) else None
    name = named.name.replace("\\", "/").rpartition("/")[2]
    places = [place, *moved, study.parent / name, study.parent.parent / name]
    return next((one for one in places if _digest(one) == named.sha256), None)


def _not_found(named: NamedModel, study: Path) -> InputError:
    if named.name.startswith(OBJECT) and not named.sha256:
        return InputError(
            f"{study} was converted in Python with a Model object, which has no file. Give that "
            "model again with --model, or write the path of its file in the study."
        )
    if now := _digest(named.place(study)):
        return InputError(
            f"The model {named.name} has changed since {study} was written: its SHA-256 is {now}, "
            f"and was {named.sha256}. Give the original's file with --model. To accept the new "
            "one, delete its sha256 line in the study."
        )
    known = f", whose SHA-256 is {named.sha256}," if named.sha256 else ""
    return InputError(
        f"{study} needs the model {named.name}{known} and it cannot be found. Models are not "
        "copied with a study. Say where it is now with --model."
    )


def find_models(
    named: Sequence[NamedModel], study: Path, moved: Sequence[GivenModel]
) -> list[GivenModel]:
    """Return a study's models. Each of ``moved`` must be one of them.

    Those that no checksum identifies stand, in order, for the missing ones that have no checksum.
    """
    found = {one: _found(one, study, moved) for one in dict.fromkeys(named)}
    known = {one.sha256 for one in named}
    spare = [model for model in moved if _digest(model) not in known]
    for one in (one for one in found if found[one] is None and not one.sha256 and spare):
        found[one] = spare.pop(0)
        notices.warn(
            "model-not-checked",
            f"{study.name} has no checksum for {one.name}, so nothing shows that the model given "
            "now is the same.",
        )
    if spare:
        name = "The Model object" if isinstance(spare[0], Model) else spare[0]
        is_there = isinstance(spare[0], Model) or not is_fitted(spare[0]) or _digest(spare[0])
        why = f"has the checksum of no model in {study}" if is_there else "does not exist"
        raise InputError(
            f"{name} {why}. With a study, --model only says where a model's file has moved. To "
            "take another model, edit its [[models]] block, and delete its sha256 line."
        )
    models = []
    for one in named:
        if (model := found[one]) is None:
            raise _not_found(one, study)
        models.append(model)
    return models
