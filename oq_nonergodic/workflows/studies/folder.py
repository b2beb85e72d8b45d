"""The folder of a conversion, in which some of that conversion's own inputs may lie."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from oq_nonergodic.engine.jobs.run_notices import CHECKSUMS, RECORD, STUDY
from oq_nonergodic.io.files import checksum, is_among
from oq_nonergodic.io.folders import Destination, listed_checksums
from oq_nonergodic.workflows.studies.choices import JOB, TREE, Choices, Study
from oq_nonergodic.workflows.studies.inputs import copy_own_file
from oq_nonergodic.workflows.tables.job_tables import table_stem
from oq_nonergodic.workflows.tables.regions import every_model, model_files


@dataclass(frozen=True)
class StudyFolder:
    """Where a conversion goes. ``copies`` names the user's files there, by their options."""

    destination: Destination
    copies: dict[str, str]

    @classmethod
    def prepared(
        cls, folder: Path, draft: Path, choices: Choices, job: Sequence[Path], earlier: Study | None
    ) -> "StudyFolder":
        """Copy the user's files into a draft that holds the job, and check that it can move in.

        ``job`` has the job's original files, and ``earlier`` is the study that is being rebuilt.
        Its inputs stay even if they are no longer used, since the originals may be gone.
        """
        own = {option: file for option, file in choices.own_files.items() if file.is_file()}
        inputs = [*job, *own.values(), *model_files(choices.models)]
        inputs += earlier.files if earlier else []
        copies = {
            option: copy_own_file(file, option, draft, partial(_can_take, folder, file, inputs))
            for option, file in own.items()
        }
        renewed = {
            folder / name for name in copies.values() if is_among(folder / name, own.values())
        }
        if earlier and is_among(folder, [earlier.path.parent]):
            home = earlier.path.parent
            read = [path for path in (*job, earlier.path) if path.is_relative_to(home)]
            renewed |= {folder / path.relative_to(home) for path in read}
        destination = Destination(folder, CHECKSUMS, inputs, last=JOB, renewed=renewed)
        tables = [f"{table_stem(model)}.hdf5" for model in every_model(choices.models)]
        destination.check(JOB, RECORD, STUDY, TREE, *tables, begun=draft)
        return cls(destination, copies)

    def copy_from(self, draft: Path) -> None:
        """Put a finished draft in place.

        An input that the user wrote or edited there stays the user's: the list of checksums leaves
        it out, so that no later conversion replaces it.
        """
        folder = self.destination.folder
        written = listed_checksums(folder / CHECKSUMS)
        for path in set(self.destination.renewed) - {folder / STUDY}:
            copy = draft / path.relative_to(folder)
            if copy.is_file() and checksum(copy) == checksum(path) != written.get(path):
                copy.unlink()
        self.destination.copy_from(draft)


def _can_take(folder: Path, file: Path, inputs: Sequence[Path], name: str) -> bool:
    """Tell whether a file's copy can have a name in a folder, without the loss of another file."""
    if not os.path.lexists(path := folder / name) or is_among(path, [file]):
        return True
    if not path.is_file() or is_among(path, inputs):
        return False
    return checksum(path) in (checksum(file), listed_checksums(folder / CHECKSUMS).get(path))
