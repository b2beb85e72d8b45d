"""Which files something was made from: their names and checksums."""

import hashlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from oq_nonergodic.io.files import PathLike

#: An input's ``file`` name and ``sha256``. A flatfile adds its ``records``, ``mag`` and ``rrup``.
Provenance = dict[str, Any]


def provenance_of(path: PathLike, data: bytes) -> Provenance:
    """Identify a file by the very bytes that were read from it."""
    return {"file": Path(path).name, "sha256": hashlib.sha256(data).hexdigest()}


def describe_inputs(inputs: Sequence[Mapping[str, Any]]) -> str:
    """Return a line for each input file, with its ranges if it is a flatfile, and its checksum."""
    return "\n".join(f"{one['file']}:{_ranges(one)} SHA-256 {one['sha256']}" for one in inputs)


def _ranges(flatfile: Mapping[str, Any]) -> str:
    if "records" not in flatfile:
        return ""
    (smallest, largest), (_, farthest) = flatfile["mag"], flatfile["rrup"]
    count = flatfile["records"]
    return f" {count:,} records, M {smallest:g} to {largest:g}, up to {farthest:.0f} km;"
