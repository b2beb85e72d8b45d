"""A backbone for each tectonic class: the user's choice, and each class's residuals."""

from collections.abc import Callable, Collection, Mapping
from functools import partial

import pandas as pd

from oq_nonergodic.errors import InputError, listing
from oq_nonergodic.fitted.classes import of_class
from oq_nonergodic.fitted.model import Model
from oq_nonergodic.model.classes import CLASS
from oq_nonergodic.records import classes
from oq_nonergodic.records.flatfile import Flatfile, FlatfileReader
from oq_nonergodic.records.headers.quantities import CRUSTAL, SUBDUCTION, meaning, quantity
from oq_nonergodic.records.ledger import NothingLeftError
from oq_nonergodic.residuals import recordings
from oq_nonergodic.tables.gsim_texts import on_one_line, same_gsim

#: One GSIM, or one for each tectonic class.
GivenBackbone = str | Mapping[str, str]


def _by_standard_name(pairs: Collection[tuple[str, str]]) -> dict[str, str]:
    """Return backbones by our names of their classes, which may be written as in a flatfile."""
    backbones: dict[str, str] = {}
    for given, backbone in pairs:
        if not (name := meaning(str(given).strip(), quantity(CLASS).codes)):
            raise InputError(
                f"--backbone names {given!r}, which is no tectonic class. Choose from Crustal, "
                "Interface and Slab."
            )
        if not (isinstance(backbone, str) and backbone.strip()):
            raise InputError(f"--backbone gives {name} events no GSIM. Name one.")
        if (first := backbones.setdefault(str(name), backbone.strip())) != backbone.strip():
            raise InputError(
                f"--backbone gives {name} events both {on_one_line(first)} and "
                f"{on_one_line(backbone)}. Give each tectonic class one."
            )
    return backbones


def parsed(given: GivenBackbone) -> tuple[dict[str, str], str]:
    """Return the backbones by class, if classes are named, and the first or only backbone."""
    if not isinstance(given, Mapping):
        return {}, given
    if not (backbones := _by_standard_name(given.items())):
        raise InputError("--backbone is empty. Give a GSIM, or one for each tectonic class.")
    return backbones, next(iter(backbones.values()))


def matching(names: Collection[str], wanted: str | None) -> str | None:
    """Return the class that serves some events. Undivided subduction serves interface and slab."""
    if wanted in names:
        return wanted
    return SUBDUCTION if wanted not in (None, CRUSTAL) and SUBDUCTION in names else None


def class_for(model: Model, backbone: str | None) -> str:
    """Return which of a model's classes a backbone is for: the first, if nothing tells."""
    names = list(model.backbones)
    if backbone is None:
        return names[0]
    fitted = [name for name in names if same_gsim(backbone, model.backbones[name])]
    wanted = recordings.class_of(backbone)
    if fitted:
        return matching(fitted, wanted) or fitted[0]
    if wanted is None:
        return names[0]
    if found := matching(names, wanted):
        return found
    raise InputError(
        f"{on_one_line(backbone)} is for {wanted} events, and the model has terms only for "
        f"{listing(names)} ones. Give a backbone for one of those, or fit {wanted} records too."
    )


def _read_each(
    reader: FlatfileReader,
    rows: Mapping[str, pd.Index],
    read: Callable[[FlatfileReader, str], Flatfile],
    needs_all: bool,
) -> dict[str, Flatfile]:
    """Read each class's rows. Unless it ``needs_all`` classes, one may lose every row."""
    parts = {}
    for name, own in rows.items():
        try:
            parts[name] = read(reader.of_rows(own, name), name)
        except InputError as error:
            if needs_all or not isinstance(error, NothingLeftError):
                raise InputError(f"For the {name} events: {error}") from None
    if not parts:
        raise reader.ledger.nothing_left()
    return parts


def _warn_of_other_class(reader: FlatfileReader, name: str, backbone: str) -> None:
    wanted = recordings.class_of(backbone)
    if wanted and not matching([name], wanted):
        reader.ledger.warn(
            "other-class",
            f"{on_one_line(backbone)} is for {wanted} events, and is given for the {name} ones.",
        )


def residuals(
    reader: FlatfileReader, backbones: Mapping[str, str], needs: Collection[str], every: bool
) -> Flatfile:
    """Read a flatfile to fit, as `recordings.residuals` does with ``every`` quantity or not."""
    rows = classes.rows_by_class(reader, backbones)
    if lacking := [name for name in backbones if name not in rows]:
        selected = " among the rows that --where selects" if reader.reading.where else ""
        raise InputError(
            f"{reader.path} has no {listing(lacking)} record{selected}. Drop that --backbone, or "
            "check the column of tectonic classes."
        )

    def read(own: FlatfileReader, name: str) -> Flatfile:
        _warn_of_other_class(reader, name, backbones[name])
        return recordings.residuals(
            own, backbones[name], needs, every_quantity=every, tectonic_class=name
        )

    parts = _read_each(reader, rows, read, needs_all=True)
    return classes.joined(parts) if len(backbones) > 1 else parts.popitem()[1]


def read_for(
    model: Model, reader: FlatfileReader, read: Callable[[FlatfileReader, Model], Flatfile]
) -> Flatfile:
    """Read a flatfile for an existing model. ``read`` reads one class's rows for its own model."""
    if not model.backbones:
        return read(reader, model)
    first = next(iter(model.backbones))
    if reader.quantities.has_column(CLASS):
        rows = classes.rows_by_class(reader, model.backbones, if_unknown=first)
    else:
        rows = {first: reader.selected_rows()[0]}
        reader.ledger.warn(
            "no-class",
            f"No tectonic class is given, so every event counts as {first}. For the model's other "
            f"classes, add a column {CLASS}.",
        )

    def read_class(own: FlatfileReader, name: str) -> Flatfile:
        return read(own, of_class(model, name))

    return classes.joined(_read_each(reader, rows, read_class, needs_all=False))


def _joining(names_held_events: bool, reader: FlatfileReader, model: Model) -> Flatfile:
    return recordings.residuals(
        reader,
        model.backbone,
        model.structure.needs,
        joining=model,
        every_quantity=model.evidence.serves_other_backbones,
        names_held_events=names_held_events,
        tectonic_class=model.structure.tectonic_class,
    )


def residuals_for(model: Model, reader: FlatfileReader, names_held_events: bool = True) -> Flatfile:
    """Read new records with their residuals against the model's backbone for their class."""
    return read_for(model, reader, partial(_joining, names_held_events))
