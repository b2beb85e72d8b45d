"""The settings and inputs of one calculation, and the dictionary that stores them.

`Hazard.calculations` and a results folder's archive hold that dictionary. Only this module knows
its keys: other code reads a `Metadata`.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

from oq_nonergodic import notices
from oq_nonergodic.notices import Notice

_TOO_OLD = (
    "the results folder comes from an earlier release; run the job again, or give its datastore"
)


@dataclass(frozen=True)
class Metadata:
    """What is known of a calculation beside its curves. The defaults stand for what is not known.

    The fields have the names and the order of the dictionary's keys.
    """

    datastore: Path = Path()
    #: Where the job.ini was when it ran.
    job: str = ""
    description: str = ""
    #: The engine's version, and its checksum of the inputs.
    engine: str = ""
    checksum32: str = ""
    truncation_level: float = math.nan
    #: In years.
    investigation_time: float = math.nan
    #: Whether the engine took its statistics over rates, and not over probabilities.
    use_rates: bool = False
    #: The SHA-256 of each input file, by its path from the job's folder.
    inputs: dict[str, str] = field(default_factory=dict)
    #: The files and settings of the calculation that computed the rates, and of its ancestors.
    #: Each holds the fields of the engine package's `Inputs`, or is None if they were not recorded.
    origins: list[dict[str, Any] | None] = field(default_factory=list)
    #: The parameters that `run` put in the place of the job's, or None for another's datastore.
    overrides: dict[str, str] | None = None
    #: The calculation's weight among the alternatives that a report combines.
    weight: float = 1.0
    #: The file of each method, "kernel" or "convolution", that amplified the curves.
    amplification: dict[str, str] = field(default_factory=dict)
    #: Whether a ground-motion logic tree has separate weights for some IMTs.
    imt_weights: bool = False
    #: The weight of each backbone that a branch names, by table's digest, region and GSIM text.
    backbones: dict[str, dict[str, dict[str, float]]] = field(default_factory=dict)
    #: The digests of the tables whose own backbone no branch takes.
    only_named_backbones: list[str] = field(default_factory=list)
    #: The warnings from converting and running the job.
    warnings: list[Notice] = field(default_factory=list)
    #: Whether the engine's own warnings are among those. Only `run` hears them.
    has_engine_warnings: bool = False
    #: Whether some sources are mutually exclusive, so that their rates do not add up.
    has_mutex_sources: bool = False
    #: The largest magnitude of the sources that read each table, by the table's digest.
    largest_magnitudes: dict[str, float] = field(default_factory=dict)
    #: Why there is no disaggregation. It is "" if there is one, and None before any attempt.
    not_disaggregated: str | None = None

    @classmethod
    def from_dict(cls, entries: Mapping[str, Any]) -> "Metadata":
        """Read an entry of `Hazard.calculations`, which may lack keys or have others."""
        known = {one.name: entries[one.name] for one in fields(cls) if one.name in entries}
        return cls(**_with_notices(known))

    def as_dict(self) -> dict[str, Any]:
        """Return an entry of `Hazard.calculations`."""
        entries = dict(vars(self))
        if self.not_disaggregated is None:
            del entries["not_disaggregated"]
        return entries


def _with_notices(entries: dict[str, Any]) -> dict[str, Any]:
    if "warnings" not in entries:
        return entries
    return entries | {"warnings": list(notices.restored(entries["warnings"]))}


def with_weight(entries: dict[str, Any], weight: float) -> dict[str, Any]:
    """Return an entry of `Hazard.calculations` with another weight, and its other keys in place."""
    return entries | {"weight": float(weight)}


def to_json(entries: dict[str, Any]) -> dict[str, Any]:
    """Return an entry of `Hazard.calculations` as an archive holds it."""
    plain = entries | {"datastore": str(entries["datastore"])}
    if "warnings" in plain:
        plain["warnings"] = notices.for_file(notices.restored(plain["warnings"]))
    return plain


def from_json(stored: dict[str, Any]) -> dict[str, Any]:
    """Return the entry of `Hazard.calculations` that an archive of any version holds."""
    entries = _with_notices(stored | {"datastore": Path(stored["datastore"])})
    entries.setdefault("amplification", {})  # version 1 lacks these two
    entries.setdefault("imt_weights", False)
    entries.setdefault("not_disaggregated", _TOO_OLD)  # and version 2 this
    return entries
