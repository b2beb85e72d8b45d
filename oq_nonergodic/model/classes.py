"""Tectonic classes in one model: which terms they share, and their hyperparameters' names.

A record of class c, at station s, has the residual against that class's backbone

    y = site(s) + station(s) + (the constants, source, path, event and sequence terms of c).

The two site terms are one field for all classes. Every other term is a field of its own in each
class, independent of the other classes' and with its own hyperparameters, tau and phi included.

A model predicts for one class, `Structure.tectonic_class`, whose terms and hyperparameters have
their plain names. Those of another class have its name in front: ``slab.source_sd``.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import TypeVar

from oq_nonergodic.model.terms import Hyperparameters, Structure

#: The records' column that names their class, in a model of several.
CLASS = "tectonic_class"
CRUSTAL = "crustal"
#: The entry of a flatfile's provenance that has the provenance of each class's rows.
BY_CLASS = "by_class"
#: The hyperparameters of the shared terms, and those of their taper.
_SHARED = {
    *("site_sd", "site_length", "site_ratio", "site_small_ratio"),
    *("station_sd", "station_magnitude_length"),
}
Value = TypeVar("Value")


def with_classes(structure: Structure, names: Collection[str]) -> Structure:
    """Return a structure with some classes, which predicts the first. One alone needs no name."""
    if len(names) < 2:
        return structure
    return replace(structure, classes=tuple(names), tectonic_class=next(iter(names)))


def prefix_of(structure: Structure, tectonic_class: str) -> str:
    """Return what stands in front of a class's names, which is nothing for the predicted class."""
    return "" if tectonic_class == structure.tectonic_class else f"{tectonic_class}."


def prefixes(structure: Structure) -> dict[str, str]:
    """Return each class's prefix. A model without classes counts as one class with no name."""
    return {name: prefix_of(structure, name) for name in structure.classes or ("",)}


def prefixed(prefix: str, name: str) -> str:
    """Return the name that a hyperparameter has in the class with some prefix."""
    return name if name in _SHARED else prefix + name


def values_of(prefix: str, values: Hyperparameters) -> Hyperparameters:
    """Return the hyperparameters of the class with some prefix, under their plain names."""
    if not prefix:
        return values
    return {name: values[prefixed(prefix, name)] for name in values if "." not in name}


def renamed(by_name: Mapping[str, Value], old: Structure, new: Structure) -> dict[str, Value]:
    """Rename hyperparameters for a structure that predicts another of the same classes."""

    def new_name(name: str) -> str:
        owner, _, plain = name.rpartition(".")
        return prefixed(prefix_of(new, owner or old.tectonic_class), plain)

    return {new_name(name): value for name, value in by_name.items()}
