"""`convert`: from an ergodic job to a non-ergodic one, in a folder of its own."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from oq_nonergodic import listeners, notices
from oq_nonergodic.building.request.options import TableOptions
from oq_nonergodic.engine.converting import ini, settings, trees
from oq_nonergodic.engine.converting.ergodic_job import ErgodicJob, check_runnable, read_ergodic_job
from oq_nonergodic.engine.converting.limits import check_limits
from oq_nonergodic.engine.converting.mirror import copy_job
from oq_nonergodic.engine.converting.settings import Change
from oq_nonergodic.engine.converting.trees import Branch
from oq_nonergodic.engine.gsim.nesting import ALL
from oq_nonergodic.engine.jobs.run_notices import CHECKSUMS, RECORD, WARNING
from oq_nonergodic.engine.jobs.sites import unpacked_job
from oq_nonergodic.engine.simulations.limits import check_marginal, check_nine_branches
from oq_nonergodic.engine.startup import load_engine
from oq_nonergodic.errors import InputError, MachineError, counted, listing
from oq_nonergodic.io.files import (
    PathLike,
    as_list,
    make_folder,
    read_text,
    write_text,
)
from oq_nonergodic.io.folders import Destination
from oq_nonergodic.io.places import check_writable, scratch_folder
from oq_nonergodic.python_terms import public
from oq_nonergodic.tables.table import MARGINAL
from oq_nonergodic.workflows.tables.job_tables import JobTables, TablePlans, table_stem
from oq_nonergodic.workflows.tables.regions import (
    GivenModels,
    RegionModels,
    adjusted_regions,
    every_model,
    fitted_regions,
    model_files,
    models_by_region,
)

JOB, ERGODIC_JOB = "job.ini", "job_ergodic.ini"
_TREE = "gmpe_logic_tree_nonergodic"


@dataclass(frozen=True)
class _Choices:
    """The arguments of `convert` that decide what it writes. ``overridden`` has job.ini's keys."""

    models: GivenModels
    regions: Sequence[str]
    options: TableOptions
    shape: str | None
    marginal: bool
    keep_settings: bool
    overridden: set[str]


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
    changed and why.

    Parameters
    ----------
    job : str or path
        A job.ini, or a zip with one. Nothing is written beside it.
    model : Model, str, path or mapping
        A model, its file, a shipped one's name, or "null" to change nothing. A
        mapping gives one for each tectonic region, and under "*" one for the other ``regions``.
    folder : str or path
        Where to write.
    options : TableOptions, optional
        The draws, the grid, the site-specific term and sigma. The job sets ``max_distance``.
    regions : str or sequence of str
        The tectonic regions to convert: by default the shallow crustal ones, or all for "null".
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
    overridden = {key.lower() for key in overrides or {}}
    choices = _Choices(
        model,
        as_list(regions),
        options or TableOptions(),
        shape,
        marginal,
        keep_settings,
        overridden,
    )
    check_writable(target)
    load_engine()
    with scratch_folder() as scratch:
        draft = make_folder(scratch / "draft")
        original = unpacked_job(source, scratch) if source.suffix.lower() == ".zip" else source
        with _without_naming(draft, job), listeners.recorded_warnings() as warnings:
            inputs = copy_job(original, overrides or {}, draft / ERGODIC_JOB)
            moved = _spare_the_spaces(draft) if len(str(target).split()) > 1 else []
            destination = _checked_destination(target, draft, choices, [source, *inputs])
            changes = [*moved, *_convert(draft, choices)]
            given = [f"Given for both jobs: {k} = {v}." for k, v in (overrides or {}).items()]
            warned = [WARNING + text for text in warnings]
            lines = [f"Converted {source.name}.", *given, *changes, *warned, ""]
            _write_new(draft / RECORD, "\n".join(lines))
        destination.copy_from(draft)
    return Path(folder, JOB)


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


def _checked_destination(
    folder: Path, draft: Path, choices: _Choices, inputs: Sequence[PathLike]
) -> Destination:
    """Return the output folder, unless a file of the user's is in the way."""
    options = choices.options
    own_files = [file for file in (options.site_terms, options.sigma_file) if file]
    read = [*inputs, *model_files(choices.models), *own_files]
    destination = Destination(folder, CHECKSUMS, read, last=JOB)
    tables = [f"{table_stem(model)}.hdf5" for model in every_model(choices.models)]
    destination.check(JOB, RECORD, f"{_TREE}.xml", *tables, begun=draft)
    return destination


def changes_of(job: Path) -> list[str]:
    """Return a converted job's record, without the warnings, which were given as they arose."""
    lines = read_text(job.with_name(RECORD)).removesuffix("\n").split("\n")
    return [line for line in lines if not line.startswith(WARNING)]


def _convert(draft: Path, choices: _Choices) -> list[str]:
    """Add the tables, the tree and job.ini to a copy of the ergodic job, and say what changed."""
    study = read_ergodic_job(draft / ERGODIC_JOB)
    models = models_by_region(study, choices.models, choices.regions, choices.options)
    adjusted = adjusted_regions(models)
    with _explaining_station_imts(study):
        plans = TablePlans.of(study, models, choices.options, choices.shape)
    drawn = plans.realizations
    is_marginal = choices.marginal or _has_too_few_samples(study, drawn, choices)
    realizations = 1 if is_marginal else drawn
    if adjusted:
        _check_first(study, dict.fromkeys(adjusted, realizations), is_marginal, choices)
    with _explaining_station_imts(study):
        tables = plans.build(draft)

    def rewrite(branch: Branch) -> str | None:
        if branch.region not in models:
            return None
        ((name, table, _),) = tables.of(branch)
        every = MARGINAL if is_marginal else ALL
        return branch.around(name, every if table.realizations > 1 else 0, draft)

    changes = _write_tree(study, rewrite, draft)
    spoiling = settings.spoiling(study, fitted_regions(models), realizations)
    for change in spoiling if adjusted else ():
        if choices.keep_settings or change.key in choices.overridden:
            notices.warn(
                "setting-kept", f"Keeping the job's {change.key}, although {change.reason}."
            )
        else:
            changes.append(change)
    changes += settings.required(study, realizations, tables.sites, choices.overridden)
    if any(change.key == "number_of_logic_tree_samples" for change in changes):
        changes += _write_source_tree(study, draft, "the engine samples only with such a tree")
    new_values = {change.key: change.value for change in changes}
    _write_new(draft / JOB, ini.edited(read_text(draft / ERGODIC_JOB), new_values))
    notices.give(*check_runnable(draft / JOB))
    return [
        *_region_lines(study, models, tables, is_marginal),
        *settings.simulation_note(study, drawn, is_marginal),
        *tables.descriptions(),
        *_setting_lines(study.settings, changes),
    ]


def _check_first(
    study: ErgodicJob, realizations: Mapping[str, int], is_marginal: bool, choices: _Choices
) -> None:
    """Refuse what the engine could not compute, or not rightly, before any table is built."""
    settings.check_simulation(study)
    if is_marginal:
        check_marginal(study.oq)
    if choices.options.nine_branches and not study.gives_curves:
        check_nine_branches(study.oq)
    most = max(realizations.values())
    samples = settings.planned_samples(study, most, choices.overridden, choices.keep_settings)
    check_limits(study, realizations, samples)


@contextmanager
def _explaining_station_imts(study: ErgodicJob) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        if not study.station_imts:
            raise
        raise InputError(
            f"{error} The tables need {listing(study.station_imts)} too, because the engine "
            "evaluates every IMT of station_data_file. To leave one out, remove its columns there."
        ) from error


def _has_too_few_samples(study: ErgodicJob, realizations: int, choices: _Choices) -> bool:
    """Tell whether a simulation must take the marginal branch, and warn if it has few samples.

    With fewer logic-tree samples than realizations, its mean would depend on which were drawn.
    Raising their number is no remedy, since each sample adds its own years of events.
    """
    if study.gives_curves or not 0 < study.samples < realizations:
        return False
    outcome = (
        "They are kept, as asked."
        if choices.keep_settings
        else "So each backbone has the marginal branch, and each event draws its own realization."
    )
    notices.warn(
        "too-few-samples",
        f"The job has {counted(study.samples, 'logic-tree sample')}, too few for {realizations} "
        f"realizations: its mean would be a matter of chance. {outcome}",
    )
    return not choices.keep_settings


def _write_new(path: Path, text: str) -> None:
    if path.exists():
        raise InputError(f"The job reads a file named {path.name}, as convert must. Rename it.")
    write_text(path, text)


def _write_tree(study: ErgodicJob, rewrite: trees.Rewriter, draft: Path) -> list[Change]:
    """Write the new branches, and return the settings that name them."""
    name, reason = f"{_TREE}.xml", "it has the non-ergodic branches"
    if study.tree:
        _write_new(draft / name, trees.rewritten(study.tree, rewrite, draft))
        return [Change("gsim_logic_tree_file", name, reason)]
    by_region = {region: branch for region, (branch,) in study.branches.items()}
    if study.has_one_gsim:
        if len(texts := set(map(rewrite, by_region.values()))) > 1:
            raise InputError(
                "The regions must differ, and gsim = gives them one GSIM. Give the job a "
                "gsim_logic_tree_file, under which the engine applies its settings by region."
            )
        return [Change("gsim", texts.pop(), "it is the backbone now")]
    _write_new(draft / name, trees.one_for_each(by_region, rewrite, draft))
    replaced = Change("gsim", None, "the engine needs a tree for several regions")
    return [replaced, Change("gsim_logic_tree_file", name, reason)]


def _spare_the_spaces(draft: Path) -> list[str]:
    """Let plain `oq` run the ergodic copy in a folder whose path has a space."""
    study = read_ergodic_job(draft / ERGODIC_JOB)
    changes = _write_source_tree(study, draft, "the engine splits a source_model_file at spaces")
    if changes and study.oq.number_of_logic_tree_samples:
        reason = "without that tree, the engine sampled nothing"
        changes.append(Change("number_of_logic_tree_samples", "0", reason))
    new_values = {change.key: change.value for change in changes}
    write_text(draft / ERGODIC_JOB, ini.edited(read_text(draft / ERGODIC_JOB), new_values))
    return [f"In both jobs, {line}" for line in _setting_lines(study.settings, changes)]


def _write_source_tree(study: ErgodicJob, draft: Path, reason: str) -> list[Change]:
    """Put a lone source model in a tree, and return the settings that name that."""
    if "source_model" not in study.oq.inputs or "source_model_logic_tree" in study.oq.inputs:
        return []
    name = "source_model_tree_nonergodic.xml"
    model = Path(study.oq.inputs["source_model"][0]).relative_to(draft).as_posix()
    _write_new(draft / name, trees.of_one_source_model(model))
    replaced = Change("source_model_file", None, f"it is the one branch of {name}")
    return [replaced, Change("source_model_logic_tree_file", name, reason)]


def _region_lines(
    study: ErgodicJob, models: RegionModels, tables: JobTables, is_marginal: bool
) -> list[str]:
    lines = []
    for region, branches in study.branches.items():
        name = "Every region" if region == trees.ANY_REGION else region
        if region not in models:
            lines.append(f"{name}: left as it is, since the model is not for it (see --trt).")
            continue
        used = {one.name: one.table for branch in branches for one in tables.of(branch)}
        count = max(table.realizations for table in used.values())
        draws = (
            "the marginal branch" if is_marginal and count > 1 else counted(count, "realization")
        )
        each = "each with its own weight and" if len(branches) > 1 else "with"
        backbones = counted(len(branches), "backbone")
        lines.append(f"{name}: {backbones}, {each} {draws} of {listing(used)}.")
    if study.idle:
        lines.append(f"Left as they are, without sources: {listing(study.idle, 30)}.")
    return lines


def _setting_lines(before: Mapping[str, str], changes: list[Change]) -> list[str]:
    def short(value: str) -> str:
        return re.sub(r"\s+", " ", value) if "\n" not in value else f"{value.split()[0]} ..."

    lines = []
    for change in changes:
        was = f" (was {short(before[change.key])})" if change.key in before else ""
        now = "is removed" if change.value is None else f"= {short(change.value)}"
        lines.append(f"{change.key} {now}{was}: {change.reason}.")
    return lines
