"""The names and checksums of the files that a model or a table was made from."""

import hashlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from oq_nonergodic.io.files import PathLike

#: An input's ``file`` name and ``sha256``. A flatfile adds what docs/formats.md lists.
Provenance = dict[str, Any]


def provenance_of(path: PathLike, data: bytes) -> Provenance:
    """Identify a file by the very bytes that were read from it."""
    return {"file": Path(path).name, "sha256": hashlib.sha256(data).hexdigest()}


def describe_inputs(inputs: Sequence[Mapping[str, Any]]) -> str:
    """Return a line for each input file, with its ranges if it is a flatfile, and its checksum."""
    return "\n".join(f"{one['file']}:{_ranges(one)} SHA-256 {one['sha256']}" for one in inputs)


def describe_counts(counts: Sequence[Sequence[Any]], separator: str = "; ") -> str:
    """Return pairs of an origin and its number of records as text."""
    return separator.join(f"{origin} ({count:,})" for origin, count in counts)


def describe_origins(flatfile: Mapping[str, Any]) -> str:
    """Return a line for each quantity: how many records took it from each column."""
    origins = flatfile.get("origins", {})
    return "\n".join(f"{name}: {describe_counts(counts)}" for name, counts in origins.items())


def describe_reading(flatfiles: Sequence[Mapping[str, Any]]) -> dict[str, str]:
    """Return how flatfiles were read, by heading. Several are told apart by their names."""

    def layout(one: Mapping[str, Any]) -> str:
        return one.get("layout", "") + (f", sheet {one['sheet']}" if "sheet" in one else "")

    def joined(texts: list[str]) -> str:
        named = (f"{one['file']}:\n" if len(flatfiles) > 1 else "" for one in flatfiles)
        return "\n".join(name + text for name, text in zip(named, texts, strict=True) if text)

    return {
        "Layout": joined([layout(one) for one in flatfiles]),
        "Selected by": joined([", ".join(one.get("where", ())) for one in flatfiles]),
        "Taken from": joined([describe_origins(one) for one in flatfiles]),
        "Dropped": joined(["\n".join(one.get("dropped", ())) for one in flatfiles]),
        "On reading": joined(["\n".join(one.get("warnings", ())) for one in flatfiles]),
    }


def _ranges(flatfile: Mapping[str, Any]) -> str:
    if "records" not in flatfile:
        return ""
    (smallest, largest), (_, farthest) = flatfile["mag"], flatfile["rrup"]
    count = f"{flatfile['records']:,} {flatfile.get('tectonic_class', '')}".strip()
    return f" {count} records, M {smallest:g} to {largest:g}, up to {farthest:.0f} km;"
