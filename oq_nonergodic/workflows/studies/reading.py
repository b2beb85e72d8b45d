"""Reading study.toml, as a user may have edited it."""

import difflib
import os
import re
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from oq_nonergodic.building.request.options import TableOptions
from oq_nonergodic.building.request.table_request import GivenModel
from oq_nonergodic.errors import InputError, listing
from oq_nonergodic.io.files import read_text
from oq_nonergodic.io.toml_text import literal
from oq_nonergodic.workflows.studies import keys
from oq_nonergodic.workflows.studies.choices import Choices, Record, Study
from oq_nonergodic.workflows.studies.inputs import NamedModel, check_files, find_models
from oq_nonergodic.workflows.studies.keys import KEYS, Key, Kind

_TABLE = Kind("a table, under a line in square brackets", lambda x: isinstance(x, dict))
_BLOCKS = Kind(
    "one or more blocks, each under a line [[models]]",
    lambda x: isinstance(x, list) and bool(x) and all(map(_TABLE.fits, x)),
)
_SECTIONS = {"format": keys.NUMBER, "parameters": _TABLE, "models": _BLOCKS, "record": _TABLE}
_OF_A_MODEL = {
    "region": keys.TEXT,
    "weight": keys.NUMBER,
    "model": keys.TEXT,
    "sha256": keys.CHECKSUM,
}
_OF_THE_RECORD = {"job_files": keys.CHECKSUM, "own_files": keys.CHECKSUM, "replaced": keys.SETTING}
_MISPLACED = "It belongs at the top of the file, above the first line in square brackets."


def _or_default(key: Key) -> Kind:
    words = key.kind.words + (f", or {literal(key.default)}" if key.is_unset(key.default) else "")
    return Kind(words, lambda value: key.is_unset(value) or key.kind.fits(value))


_CHOICES = {name: _or_default(key) for name, key in KEYS.items()}


def _check(entries: Mapping[str, Any], kinds: Mapping[str, Kind] | Kind, where: str) -> None:
    """Refuse unknown keys, and values of the wrong type. With one kind, any key is known."""
    for name, value in entries.items():
        kind = kinds if isinstance(kinds, Kind) else kinds.get(name)
        if name in KEYS and (kind is None or (kind is keys.CHECKSUM and not kind.fits(value))):
            raise InputError(f"{where} has the key {name}. {_MISPLACED}")
        if kind is None:
            close = difflib.get_close_matches(name.lower(), list(map(str, kinds)), 1)
            remedy = f"Is it {close[0]}?" if close else f"Its keys are {listing(kinds, 30)}."
            raise InputError(f"{where} has the unknown key {literal(name)}. {remedy}")
        if not kind.fits(value):
            raise InputError(f"{where} has {name} = {value!r}. Give {kind.words}.")


def _document(text: str, path: Path) -> dict[str, Any]:
    try:
        document = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        lines, number = text.split("\n"), re.search(r"line (\d+)", str(error))
        line = lines[int(number[1]) - 1] if number else text.rstrip().rpartition("\n")[2]
        raise InputError(
            f"{path} is not valid TOML: {error}, in `{line.strip()}`. Give each key once, put text "
            "in straight quotes, and write a path with / or with each backslash doubled."
        ) from None
    if "format" not in document or "models" not in document:
        raise InputError(
            f"{path} lacks its format or its [[models]]. Give a study.toml that `convert` wrote."
        )
    if keys.NUMBER.fits(document["format"]) and document["format"] != keys.FORMAT:
        raise InputError(
            f"{path} has format = {document['format']!r}, and this release reads {keys.FORMAT}. "
            "Upgrade oq-nonergodic."
        )
    _check(document, _CHOICES | _SECTIONS, str(path))
    return document


def _record(entries: Mapping[str, Any], path: Path) -> Record:
    _check(entries, dict.fromkeys([*_OF_THE_RECORD, "lenient"], _TABLE), f"[record] in {path}")
    parts = {name: entries.get(name, {}) for name in _OF_THE_RECORD}
    for name, kind in _OF_THE_RECORD.items():
        _check(parts[name], kind, f"[record.{name}] in {path}")
    _check(entries.get("lenient", {}), _CHOICES, f"[record.lenient] in {path}")
    return Record(**{name: {k: str(v) for k, v in part.items()} for name, part in parts.items()})


def _parameters(entries: Mapping[str, Any], path: Path) -> dict[str, str]:
    where = f"[parameters] in {path}"
    _check(entries, keys.SETTING, where)
    if misplaced := [name for name in entries if name in KEYS]:
        raise InputError(f"{where} has the key {misplaced[0]}. {_MISPLACED}")
    texts = {k.lower(): v if isinstance(v, str) else literal(v) for k, v in entries.items()}
    if len(texts) < len(entries):
        raise InputError(f"{where} has a parameter twice, in two spellings. Give it once.")
    return texts


def _models(
    blocks: list[dict[str, Any]], path: Path, moved: Sequence[GivenModel]
) -> dict[str, list[tuple[GivenModel, float]]]:
    for number, block in enumerate(blocks, 1):
        _check(block, _OF_A_MODEL, f"[[models]] number {number} in {path}")
        if "model" not in block:
            raise InputError(f'[[models]] number {number} in {path} needs a line model = "NAME".')
    named = [NamedModel(block["model"], block.get("sha256", "").lower()) for block in blocks]
    by_region: dict[str, list[tuple[GivenModel, float]]] = {}
    for block, model in zip(blocks, find_models(named, path, moved), strict=True):
        by_region.setdefault(block.get("region", "*"), []).append((model, block.get("weight", 1.0)))
    return by_region


def _options(given: Mapping[str, Any], lenient: Mapping[str, Any], folder: Path) -> TableOptions:
    """Return the options. One is refused where it cannot act, unless it is at its default."""
    values = {name: given[name] for name in keys.OF_THE_TABLES if name in given}
    explicit = [
        name for name, x in values.items() if x not in (KEYS[name].default, lenient.get(name))
    ]
    if "site_terms" in values:
        values["site_terms"] = folder / values["site_terms"]
    if isinstance(sigma := values.get("sigma"), str):
        beside = os.path.join(folder, sigma)
        if TableOptions(sigma=sigma).sigma_file or os.path.dirname(sigma):
            values["sigma"] = Path(beside)
    values = {name: tuple(x) if isinstance(x, list) else x for name, x in values.items()}
    return TableOptions(**values, explicit=explicit)


@contextmanager
def in_terms_of(path: Path) -> Iterator[None]:
    """Make an error name a study's keys, and not the flags that they stand for."""
    try:
        yield
    except InputError as error:
        if (text := keys.with_keys(str(error))) != str(error):
            error.args = (f"{text} (Those options are set in {path}.)",)
        raise


def read_study(path: Path, moved: Sequence[GivenModel]) -> Study:
    """Read a study, and refuse it if an input is missing or has changed.

    ``moved`` holds the models that are no longer where the study names them.
    """
    text = read_text(path)
    document = _document(text, path)
    record = _record(document.get("record", {}), path)
    given = {k: x for k, x in document.items() if k in KEYS and not KEYS[k].is_unset(x)}
    with in_terms_of(path):
        options = _options(given, document.get("record", {}).get("lenient", {}), path.parent)
    choices = Choices(
        _models(document["models"], path, moved),
        given.get("regions", []),
        options,
        given.get("spectral_shape"),
        given.get("marginal", False),
        given.get("keep_settings", False),
        _parameters(document.get("parameters", {}), path),
    )
    study = Study(path, text, choices, record)
    check_files(study)
    return study
