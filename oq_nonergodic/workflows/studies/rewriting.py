"""Adding the tables, the tree and job.ini to a copy of the ergodic job."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from oq_nonergodic import notices
from oq_nonergodic.engine.converting import ini, settings, trees
from oq_nonergodic.engine.converting.ergodic_job import ErgodicJob, check_runnable, read_ergodic_job
from oq_nonergodic.engine.converting.limits import check_limits, check_written_branches
from oq_nonergodic.engine.converting.mirror import source_model_files
from oq_nonergodic.engine.converting.settings import Change
from oq_nonergodic.engine.converting.trees import Branch
from oq_nonergodic.engine.gsim.nesting import ALL
from oq_nonergodic.engine.simulations.limits import check_marginal, check_nine_branches
from oq_nonergodic.engine.trees.writing import WeightedText
from oq_nonergodic.errors import InputError, counted, listing
from oq_nonergodic.io.files import read_text, write_text
from oq_nonergodic.tables.storage import write_table
from oq_nonergodic.tables.table import MARGINAL, Table
from oq_nonergodic.workflows.studies import amplification
from oq_nonergodic.workflows.studies.choices import ERGODIC_JOB, JOB, TREE, Choices
from oq_nonergodic.workflows.tables.job_tables import JobTables, TablePlans
from oq_nonergodic.workflows.tables.regions import (
    RegionModels,
    adjusted_regions,
    fitted_regions,
    models_by_region,
)


class Converted(NamedTuple):
    """The regions that were converted, their tables by file name, and what changed, in words."""

    regions: list[str]
    tables: Mapping[str, Table]
    changes: list[str]


def rewrite_job(draft: Path, choices: Choices) -> Converted:
    """Convert the ergodic job in a folder, beside it."""
    study = read_ergodic_job(draft / ERGODIC_JOB)
    options = amplification.with_jobs_terms(study, choices)
    models = models_by_region(study, choices.models, choices.regions, options)
    if takes_amplification := amplification.is_taken(study, options):
        amplification.check_every_region(study, models)
        study = study.at_soil_levels()
    counts = {region: len(own) for region, own in models.items() if len(own) > 1}
    check_written_branches(study, counts)
    with _explaining_station_imts(study):
        plans = TablePlans.of(study, models, options, choices.shape)
    drawn = plans.realizations
    is_marginal = choices.marginal or _has_too_few_samples(study, drawn, choices)
    realizations = 1 if is_marginal else drawn
    study = replace(study, model_branches=counts) if is_marginal else study
    if adjusted := adjusted_regions(models):
        _check_first(
            study, dict.fromkeys(adjusted, realizations), is_marginal, plans.sites, choices
        )
    with _explaining_station_imts(study):
        tables = plans.build(draft, is_marginal)
    _name_files_from(draft, tables.tables)
    if not takes_amplification:
        amplification.check_counted_once(study, options, tables.tables.values())
    changes = _write_tree(study, _rewriter(models, tables, is_marginal, draft), draft)
    changes += settings.without_amplification(study) if takes_amplification else ()
    changes += _against_spoiling(study, models, tables, realizations, choices)
    changes += settings.required(study, realizations, tables.sites, choices.overridden)
    _write_job(study, changes, draft)
    lines = [
        *_region_lines(study, models, tables, is_marginal),
        *settings.simulation_note(study, drawn, is_marginal),
        *tables.descriptions(),
        *_setting_lines(study.settings, changes),
    ]
    return Converted(list(models), tables.tables, lines)


def _name_files_from(draft: Path, tables: Mapping[str, Table]) -> None:
    """Take the draft's path, which differs every time, out of tables whose backbones read files."""
    for name, table in tables.items():
        if (origin := table.origin.fitted) and origin.backbone_as_given:
            backbone = Branch.of(origin.backbone_as_given, trees.ANY_REGION, 1.0, draft)
            text = backbone.text(backbone.seen_from(draft))
            write_table(table.with_origin(replace(origin, backbone_as_given=text)), draft / name)


def _rewriter(
    models: RegionModels, tables: JobTables, is_marginal: bool, draft: Path
) -> trees.Rewriter:
    """Return the function that puts a backbone in one branch for each model of its region."""
    every = MARGINAL if is_marginal else ALL

    def rewrite(branch: Branch) -> list[WeightedText]:
        return [
            (branch.around(name, every if table.realizations > 1 else 0, draft), weight)
            for name, table, weight in (tables.of(branch) if branch.region in models else ())
        ]

    return rewrite


def _against_spoiling(
    study: ErgodicJob, models: RegionModels, tables: JobTables, realizations: int, choices: Choices
) -> Iterator[Change]:
    """Yield the changes to settings that would spoil the results, unless the user keeps those."""
    if not adjusted_regions(models):
        return
    least_weight = min(table.weights.min() for table in tables.tables.values())
    for change in settings.spoiling(study, fitted_regions(models), realizations, least_weight):
        if choices.keep_settings or change.key in choices.overridden:
            notices.warn(
                "setting-kept", f"Keeping the job's {change.key}, although {change.reason}."
            )
        else:
            yield change


def _write_job(study: ErgodicJob, changes: list[Change], draft: Path) -> None:
    """Write job.ini, and have the engine read it. ``changes`` gains what sampling needs."""
    if any(change.key == "number_of_logic_tree_samples" for change in changes):
        changes += _write_source_tree(study, draft, "the engine samples only with such a tree")
    new_values = {change.key: change.value for change in changes}
    write_new(draft / JOB, ini.edited(read_text(draft / ERGODIC_JOB), new_values))
    notices.give(*check_runnable(draft / JOB))


def _check_first(
    study: ErgodicJob,
    realizations: Mapping[str, int],
    is_marginal: bool,
    sites: int,
    choices: Choices,
) -> None:
    """Refuse what the engine could not compute, or not rightly, before any table is built."""
    settings.check_simulation(study)
    if is_marginal:
        check_marginal(study.oq)
    if choices.options.nine_branches and not study.gives_curves:
        check_nine_branches(study.oq)
    most = max(realizations.values())
    samples = settings.planned_samples(study, most, choices.overridden, choices.keep_settings)
    check_limits(study, realizations, samples, sites)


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


def _has_too_few_samples(study: ErgodicJob, realizations: int, choices: Choices) -> bool:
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


def write_new(path: Path, text: str) -> None:
    """Write one of our files into a draft, unless the job has a file of that name."""
    if path.exists():
        raise InputError(f"The job reads a file named {path.name}, as convert must. Rename it.")
    write_text(path, text)


def _write_tree(study: ErgodicJob, rewrite: trees.Rewriter, draft: Path) -> list[Change]:
    """Write the new branches, and return the settings that name them."""
    name, reason = TREE, "it has the non-ergodic branches"
    if study.tree:
        write_new(draft / name, trees.rewritten(study.tree, rewrite, draft))
        return [Change("gsim_logic_tree_file", name, reason)]
    by_region = {region: branch for region, (branch,) in study.branches.items()}
    if study.has_one_gsim:
        parts, *others = {tuple(rewrite(branch)) for branch in by_region.values()}
        if others:
            raise InputError(
                "The regions must differ, and gsim = gives them one GSIM. Give the job a "
                "gsim_logic_tree_file, under which the engine applies its settings by region."
            )
        if len(parts) == 1:
            return [Change("gsim", parts[0][0], "it is the backbone now")]
    write_new(draft / name, trees.one_for_each(by_region, rewrite, draft))
    several = "models" if study.has_one_gsim else "regions"
    replaced = Change("gsim", None, f"the engine needs a tree for several {several}")
    return [replaced, Change("gsim_logic_tree_file", name, reason)]


def spare_the_spaces(draft: Path) -> list[str]:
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
    model = source_model_files(study.oq)[0].relative_to(draft).as_posix()
    write_new(draft / name, trees.of_one_source_model(model))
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
        used = {one.name: one for branch in branches for one in tables.of(branch)}
        count = max(one.table.realizations for one in used.values())
        draws = (
            "the marginal branch" if is_marginal and count > 1 else counted(count, "realization")
        )
        each = "each with its own weight and" if len(branches) > 1 else "with"
        backbones = counted(len(branches), "backbone")
        files = [
            one.name + (f" (weight {one.weight:.4g})" * (one.weight < 1)) for one in used.values()
        ]
        lines.append(f"{name}: {backbones}, {each} {draws} of {listing(files)}.")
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
