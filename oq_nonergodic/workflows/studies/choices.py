"""What decides a conversion's result, and what that result was made from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from oq_nonergodic.building.request.options import TableOptions
from oq_nonergodic.workflows.tables.regions import GivenModels

JOB, ERGODIC_JOB, TREE = "job.ini", "job_ergodic.ini", "gmpe_logic_tree_nonergodic.xml"


@dataclass(frozen=True)
class Choices:
    """The arguments of `convert` that decide what it writes."""

    models: GivenModels
    regions: Sequence[str]
    options: TableOptions
    shape: str | None
    marginal: bool
    keep_settings: bool
    overrides: Mapping[str, str]

    @property
    def overridden(self) -> set[str]:
        """The keys of job.ini that the user has set."""
        return {key.lower() for key in self.overrides}

    @property
    def own_files(self) -> dict[str, Path]:
        """The user's files of site terms and of sigma, by the option that names each."""
        files = {"site_terms": self.options.site_terms, "sigma": self.options.sigma_file}
        return {option: Path(file) for option, file in files.items() if file}


@dataclass(frozen=True)
class Record:
    """What a study notes of its inputs. Files are named from its folder, and have their SHA-256.

    Attributes
    ----------
    job_files : mapping of str to str
        The ergodic job, and every file that it reads.
    own_files : mapping of str to str
        The user's site terms and sigma.
    replaced : mapping of str to str
        The value that each overridden parameter had in the original job, or "" for none.
    """

    job_files: Mapping[str, str] = field(default_factory=dict)
    own_files: Mapping[str, str] = field(default_factory=dict)
    replaced: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Study:
    """A study.toml as it was read: its file and text, its choices, and its record."""

    path: Path
    text: str
    choices: Choices
    record: Record

    @property
    def files(self) -> list[Path]:
        """The study and all the inputs that it records."""
        names = [*self.record.job_files, *self.record.own_files]
        return [self.path, *(self.path.parent / name for name in names)]
