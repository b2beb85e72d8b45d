"""Writing study.toml: every choice of a conversion, and the checksums of its inputs."""

import os
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from oq_nonergodic import __version__
from oq_nonergodic.building.request.options import NET, SPECIFIC, WHOLE, DefaultRange, TableOptions
from oq_nonergodic.building.request.table_request import GivenModel
from oq_nonergodic.building.request.unused import HARMLESS
from oq_nonergodic.fitted.model import Model
from oq_nonergodic.fitted.storage import SHIPPED, model_path
from oq_nonergodic.io.files import checksum
from oq_nonergodic.io.toml_text import OURS, assignments, comment, literal
from oq_nonergodic.tables.origin import SITE_TERM_UNKNOWN
from oq_nonergodic.tables.table import Table
from oq_nonergodic.workflows.studies.choices import ERGODIC_JOB, Choices, Record
from oq_nonergodic.workflows.studies.keys import AUTO, FORMAT, KEYS, OBJECT, OF_THE_TABLES
from oq_nonergodic.workflows.studies.rewriting import Converted
from oq_nonergodic.workflows.tables.regions import is_fitted

_INTRODUCTION = (
    f"The choices with which oq-nonergodic {__version__} converted {ERGODIC_JOB}. An edit here "
    "takes effect only when the study is built again, into this folder or another:",
    "oq-nonergodic convert --study study.toml -o FOLDER",
    f'"{AUTO}" leaves a choice to the program, and a line that is deleted takes its default. '
    f"Comments that begin with {OURS} are written anew each time. Your own are kept.",
)
_PARAMETERS = (
    'Parameters that replace the job\'s own in both copies, such as maximum_distance = "200". '
    "Delete a line to return to the original job's value."
)
_MODELS = (
    'A block for each model: a file, a shipped model, "site" or "null". Its region is a tectonic '
    'region\'s name, or "*" for the regions above. Several models of one region are alternatives, '
    "whose weights add up to 1. A model's file is not copied, since it may hold private records. "
    "It is known by its sha256, so --model can say where it has moved. To take another model, "
    "change its name and delete its sha256."
)
_OF_AN_OBJECT = (
    "This model was given in Python as an object, so it has no file and no checksum. To rebuild, "
    "give it again, or write the path of its file here."
)
#: The checksums come last, so that a key which is added at the end cannot pass for an entry.
_RECORD = {
    "replaced": 'What the parameters above were in the original job, or "" if it lacked them.',
    "lenient": "Options from a Python program. At these values, an unused one is only warned of.",
    "own_files": "The SHA-256 of your site terms and sigma. To accept a change, delete its line.",
    "job_files": "The SHA-256 of the job's files. To accept a change in one, delete its line.",
}


def _given(options: TableOptions) -> dict[str, Any]:
    """Return the options that were given, whether or not they differ from their defaults."""
    names = set(options.asked_for)
    if not isinstance(options.magnitude_range, DefaultRange):
        names.add("magnitude_range")
    values = {name: getattr(options, name) for name in OF_THE_TABLES if name in names}
    values = {name: bool(x) if KEYS[name].default is False else x for name, x in values.items()}
    return {name: value for name, value in values.items() if value is not None and np.size(value)}


def _values(choices: Choices, copies: Mapping[str, str]) -> dict[str, Any]:
    """Return the value of every key. ``copies`` names the user's files, by their options."""
    given = _given(choices.options) | dict(copies)
    if "sigma" in copies and not copies["sigma"].lower().endswith((".csv", ".xlsx")):
        given["sigma"] = os.path.join(os.curdir, copies["sigma"])  # or it may pass for a number
    given |= {"marginal": bool(choices.marginal), "keep_settings": bool(choices.keep_settings)}
    given |= {"regions": choices.regions or AUTO, "spectral_shape": choices.shape or AUTO}
    return {name: given.get(name, key.default) for name, key in KEYS.items()}


def _chosen_for(table: Table) -> dict[str, Any]:
    """Return what the program chose for a table, by the keys that leave that to it."""
    chosen: dict[str, Any] = {"realizations": table.realizations, "sigma": table.origin.sigma}
    if table.is_site_only and table.origin.site_term != SITE_TERM_UNKNOWN:
        chosen["site_terms_replace"] = WHOLE
    if origin := table.origin.fitted:
        chosen |= {"spacing": round(table.grid.lat_step, 9), "lookup": table.lookup}
        chosen["layout"] = getattr(table.values, "NAME", NET)
        chosen["site_terms_replace"] = SPECIFIC if origin.own_site_terms else None
        if origin.spectral_shape and table.magnitudes is not None:
            chosen["spectral_shape"] = origin.spectral_shape
            chosen["magnitude_range"] = table.magnitudes[[0, -1]]
    return chosen


def _what_was_chosen(name: str, converted: Converted) -> str:
    if name == "regions":
        return f"The regions converted: {literal(converted.regions)}."
    tables: dict[str, list[str]] = {}
    for file, table in converted.tables.items():
        if (value := _chosen_for(table).get(name)) is not None:
            tables.setdefault(value if name == "sigma" else literal(value), []).append(file)
    if [*tables.values()] == [[*converted.tables]]:
        return f"Chosen: {next(iter(tables))}."
    each = "; ".join(f"{value} for {', '.join(files)}" for value, files in tables.items())
    return f"Chosen: {each}." if each else "It does not apply here."


def _choice_lines(values: Mapping[str, Any], converted: Converted) -> Iterator[str]:
    for name, value in values.items():
        yield from ["", *comment(KEYS[name].comment)]
        if isinstance(value, str) and value == KEYS[name].default == AUTO:
            yield from comment(_what_was_chosen(name, converted))
        yield from assignments({name: value})


def _naming(model: GivenModel, objects: list[int]) -> dict[str, str]:
    """Return a model's name, and its checksum if it has a file. ``objects`` gains each object."""
    if isinstance(model, Model):
        objects += [] if id(model) in objects else [id(model)]
        return {"model": f"{OBJECT} {objects.index(id(model)) + 1}"}
    if not is_fitted(model):
        return {"model": str(model).lower()}
    name = str(model).lower() if str(model).lower() in SHIPPED else os.path.abspath(model)
    return {"model": name, "sha256": checksum(model_path(model))}


def _model_lines(choices: Choices) -> Iterator[str]:
    by_region = choices.models if isinstance(choices.models, Mapping) else {"*": choices.models}
    objects: list[int] = []
    for region, given in by_region.items():
        pairs = [(given, 1.0)] if isinstance(given, str | os.PathLike | Model) else given
        for model, weight in pairs:
            yield from ["[[models]]", *(comment(_OF_AN_OBJECT) if isinstance(model, Model) else ())]
            yield from assignments({"region": region, "weight": weight} | _naming(model, objects))
            yield ""


def _record_lines(
    record: Record, options: TableOptions, values: Mapping[str, Any]
) -> Iterator[str]:
    names = (name for name in _given(options) if name in HARMLESS and name not in options.explicit)
    parts = vars(record) | {"lenient": {name: values[name] for name in names}}
    for name, text in _RECORD.items():
        if parts[name]:
            yield from [*comment(text), f"[record.{name}]", *assignments(parts[name]), ""]


def study_text(
    choices: Choices, copies: Mapping[str, str], record: Record, converted: Converted
) -> str:
    """Return study.toml. ``copies`` names the user's files in its folder, by their options."""
    values = _values(choices, copies)
    lines = [
        *(line for paragraph in _INTRODUCTION for line in comment(paragraph)),
        f"format = {FORMAT}",
        *_choice_lines(values, converted),
        *["", *comment(_PARAMETERS), "[parameters]", *assignments(choices.overrides)],
        *["", *comment(_MODELS), *_model_lines(choices)],
        *_record_lines(record, choices.options, values),
    ]
    return "\n".join(lines)
