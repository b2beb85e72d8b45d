"""`convert`: from an ergodic job to a non-ergodic one, in a folder of its own."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from oq_nonergodic import listeners
from oq_nonergodic.building.request.options import TableOptions
from oq_nonergodic.building.request.table_request import GivenModel
from oq_nonergodic.engine.converting import ini
from oq_nonergodic.engine.converting.mirror import copy_job
from oq_nonergodic.engine.jobs.run_notices import RECORD, STUDY, WARNING
from oq_nonergodic.engine.jobs.sites import unpacked_job
from oq_nonergodic.engine.startup import load_engine
from oq_nonergodic.errors import InputError, MachineError
from oq_nonergodic.fitted.model import Model
from oq_nonergodic.io.files import PathLike, as_list, checksum, make_folder, read_text
from oq_nonergodic.io.folders import checksums_in
from oq_nonergodic.io.places import check_writable, scratch_folder
from oq_nonergodic.io.toml_text import with_comments_of
from oq_nonergodic.python_terms import public
from oq_nonergodic.workflows.studies.choices import ERGODIC_JOB, JOB, Choices, Record, Study
from oq_nonergodic.workflows.studies.folder import StudyFolder
from oq_nonergodic.workflows.studies.inputs import warn_of_lost_edits
from oq_nonergodic.workflows.studies.reading import in_terms_of, read_study
from oq_nonergodic.workflows.studies.rewriting import rewrite_job, spare_the_spaces, write_new
from oq_nonergodic.workflows.studies.writing import study_text
from oq_nonergodic.workflows.tables.regions import GivenModels


@public
def convert(
    job: PathLike,
    model: GivenModels,
    folder: PathLike,
    options: TableOptions | None = None,
    *,
    regions: str | Sequence[str] = (),
    shape: str | None = None,
    marginal: bool = False,
    keep_settings: bool = False,
    overrides: Mapping[str, str] | None = None,
) -> Path:
    """Write a non-ergodic copy of a job, which plain ``oq run`` accepts.

    Each backbone of the converted regions keeps its weight, and gets every realization of the
    model. The folder also holds the original as job_ergodic.ini, and in conversion.txt what was
    changed and why. Its study.toml has every choice, from which `convert_study` builds it again.

    Parameters
    ----------
    job : str or path
        A job.ini, or a zip with one. Nothing is written beside it.
    model : Model, str, path, sequence or mapping
        A model, its file, a shipped one's name, "site" for a site's own terms and sigma without
        recordings, or "null" to change nothing. Or several alternatives, as pairs of a model and
        its weight. A mapping gives any of those for each tectonic region, and under "*" for the
        other ``regions``.
    folder : str or path
        Where to write.
    options : TableOptions, optional
        The draws, the grid, the site-specific term and sigma. The job sets ``max_distance``.
    regions : str or sequence of str
        The tectonic regions to convert: by default the shallow crustal ones, or all for "site"
        and "null".
    shape : str, optional
        As for `build_tables`. By default "BA18", where the engine lacks the model's backbone.
    marginal : bool
        One branch for each backbone, which gives the mean hazard and no fractiles. In a simulation,
        each event then draws one realization.
    keep_settings : bool
        Keep the settings that spoil non-ergodic results, such as ``ps_grid_spacing``.
    overrides : mapping of str to str, optional
        Parameters that replace the job's in both copies, written as in job.ini.

    Returns
    -------
    pathlib.Path
        The new job.ini.

    Examples
    --------
    >>> import oq_nonergodic as nonergodic
    >>> job = nonergodic.convert("job_site1_ergodic.ini", "france", "converted")
    >>> sorted(path.name for path in job.parent.glob("*.ini"))
    ['job.ini', 'job_ergodic.ini']
    >>> nonergodic.read_table("converted/table_france.hdf5")
    <Table: EAS(5) around SungAbrahamson2020; 1 site, 100 realizations>
    """
    if not Path(job).is_file():
        raise InputError(f"{job} does not exist. Give the path of a job.ini, or of a zip with one.")
    source, target = Path(os.path.abspath(job)), Path(os.path.abspath(folder))
    if target.exists() and (target.is_file() or target.samefile(source.parent)):
        raise InputError(f"{folder} is a file, or the job's own folder. Choose another folder.")
    choices = Choices(
        model,
        as_list(regions),
        options or TableOptions(),
        shape,
        marginal,
        keep_settings,
        overrides or {},
    )
    _convert(job, choices, target)
    return Path(folder, JOB)


@public
def convert_study(
    study: PathLike, folder: PathLike, model: GivenModel | Sequence[GivenModel] = ()
) -> Path:
    """Convert a job again, with the choices in the study.toml that `convert` wrote.

    Unless the study has been edited, the tables are the same, byte for byte. It is refused if a
    model, the site terms, the file of sigma or a file of the job is missing or has changed.

    Parameters
    ----------
    study : str or path
        A study.toml, in the folder that holds its job_ergodic.ini.
    folder : str or path
        Where to write. It may be the study's own folder.
    model : Model, str or path, or a sequence of them
        The files of models that have moved, which are recognized by their checksums. Give here too,
        in the study's order, the models that `convert` was given as objects.

    Returns
    -------
    pathlib.Path
        The new job.ini.

    Examples
    --------
    >>> import oq_nonergodic as nonergodic
    >>> first = nonergodic.convert("job_site1_ergodic.ini", "france", "first")
    >>> again = nonergodic.convert_study("first/study.toml", "again")
    >>> len({job.with_name("table_france.hdf5").read_bytes() for job in (first, again)})
    1
    """
    path, target = Path(os.path.abspath(study)), Path(os.path.abspath(folder))
    if path.is_dir():
        raise InputError(f"{study} is a folder. Give the path of its {STUDY}.")
    if target.is_file():
        raise InputError(f"{folder} is a file. Choose a folder.")
    earlier = read_study(path, [model] if isinstance(model, Model) else as_list(model))
    warn_of_lost_edits(earlier)
    with in_terms_of(path):
        _convert(path.with_name(ERGODIC_JOB), earlier.choices, target, earlier)
    return Path(folder, JOB)


def _convert(job: PathLike, choices: Choices, target: Path, earlier: Study | None = None) -> None:
    """Write a conversion in a scratch folder, and then put it in its place."""
    check_writable(target)
    load_engine()
    source = Path(os.path.abspath(job))
    with scratch_folder() as scratch:
        draft = make_folder(scratch / "draft")
        original = unpacked_job(source, scratch) if source.suffix.lower() == ".zip" else source
        with _without_naming(draft, job), listeners.recorded_warnings() as warnings:
            originals, replaced = _copy_job(original, choices, draft, earlier)
            moved = spare_the_spaces(draft) if len(str(target).split()) > 1 else []
            job_files = checksums_in(draft)
            output = StudyFolder.prepared(target, draft, choices, [source, *originals], earlier)
            converted = rewrite_job(draft, choices)
            own_files = {name: checksum(draft / name) for name in output.copies.values()}
            copied = _as_copied(choices, draft)
            record = Record(job_files, own_files, {key: replaced[key] for key in copied.overrides})
            text = study_text(copied, output.copies, record, converted)
            write_new(draft / STUDY, with_comments_of(earlier.text, text) if earlier else text)
            given = [f"Given for both jobs: {k} = {v}." for k, v in choices.overrides.items()]
            warned = [WARNING + text for text in warnings]
            lines = [f"Converted {source.name}.", *given, *moved, *converted.changes, *warned, ""]
            write_new(draft / RECORD, "\n".join(lines))
        output.copy_from(draft)


def _copy_job(
    job: Path, choices: Choices, draft: Path, earlier: Study | None
) -> tuple[set[Path], dict[str, str]]:
    """Copy a job. Return its files, and each parameter's value in the original, or "" for none.

    A study's job has its earlier parameters in it. Those that the study has dropped are undone.
    """
    before = earlier.record.replaced if earlier else {}
    undone = {key: value or None for key, value in before.items() if key not in choices.overridden}
    files, settings = copy_job(job, {**undone, **choices.overrides}, draft / ERGODIC_JOB)
    return files, dict.fromkeys(choices.overridden, "") | settings | dict(before)


def _as_copied(choices: Choices, draft: Path) -> Choices:
    """Return the choices with the parameters as the job's copy has them, which renames files."""
    settings = ini.settings_in(read_text(draft / ERGODIC_JOB))
    keys = (key.lower() for key in choices.overrides)
    return replace(choices, overrides={key: settings[key] for key in keys if key in settings})


@contextmanager
def _without_naming(draft: Path, job: PathLike) -> Iterator[None]:
    """Make an error name the user's own files, and not their copies in the draft folder."""
    try:
        yield
    except MachineError:  # which is about the draft's own disk
        raise
    except InputError as error:
        text = str(error).replace(str(draft / ERGODIC_JOB), str(job))
        raise InputError(text.replace(f"{draft}{os.sep}", "")) from error


def changes_of(job: Path) -> list[str]:
    """Return a converted job's record, without the warnings, which were given as they arose."""
    lines = read_text(job.with_name(RECORD)).removesuffix("\n").split("\n")
    return [line for line in lines if not line.startswith(WARNING)]
