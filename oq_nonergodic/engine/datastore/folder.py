"""The curves in a results folder: of one calculation, or of several that a report combined."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from oq_nonergodic.errors import InputError
from oq_nonergodic.hazard import archive
from oq_nonergodic.hazard.result import Hazard
from oq_nonergodic.io.files import make_folder

#: Several calculations have an archive each, in its subfolders 1, 2, and so on.
COMBINED = "combined"


def _subfolder(folder: Path, number: int) -> Path:
    return folder / COMBINED / str(number)


def archives_in(folder: Path) -> list[Path]:
    """Return the files that hold a folder's curves."""
    if archive.is_in(folder):
        return [folder / archive.FILE]
    found = (path for path in folder.glob(f"{COMBINED}/*/{archive.FILE}"))
    numbers = sorted(int(path.parent.name) for path in found if path.parent.name.isdecimal())
    return [_subfolder(folder, number) / archive.FILE for number in numbers]


def archive_names(count: int) -> list[str]:
    """Return the files that `write_calculations` writes for so many calculations."""
    if count == 1:
        return [archive.FILE]
    return [(_subfolder(Path(), n) / archive.FILE).as_posix() for n in range(1, count + 1)]


def write_calculations(hazards: Sequence[Hazard], weights: np.ndarray, folder: Path) -> None:
    """Keep calculations in a folder, each with its weight."""
    for hazard, weight, name in zip(hazards, weights, archive_names(len(hazards)), strict=True):
        (about,) = hazard.calculations
        weighted = replace(hazard, calculations=(about | {"weight": float(weight)},))
        archive.write_archive(weighted, make_folder((folder / name).parent))


def read_calculations(folder: Path) -> tuple[list[Hazard], np.ndarray]:
    """Read what `write_calculations` kept."""
    hazards = [archive.read_archive(path.parent) for path in archives_in(folder)]
    if archive.is_in(folder):
        return hazards, np.ones(1)
    weights = np.array([hazard.calculations[0]["weight"] for hazard in hazards])
    if abs(weights.sum() - 1) > 1e-12:
        raise InputError(
            f"The weights of the calculations in {folder / COMBINED} add up to "
            f"{weights.sum():g}, so one is missing or does not belong. Copy the folder again."
        )
    return hazards, weights
