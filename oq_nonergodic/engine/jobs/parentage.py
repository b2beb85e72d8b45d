"""What a child's datastore keeps of its parent, so that a report finds the one that was used.

The engine keeps only a number or a path, and either may later name another calculation.
"""

import json
import os
from dataclasses import asdict, dataclass
from typing import Any, Self

from oq_nonergodic.engine.jobs.inputs import engine_checksum

#: The attribute of a datastore that holds the record, as JSON.
_ATTRIBUTE = "nonergodic_parent"


@dataclass(frozen=True)
class Parentage:
    """Where a parent's datastore lay when its child ran, and the checksum of its inputs."""

    path: str
    checksum: str

    @classmethod
    def of(cls, parent: Any) -> Self:
        """Describe a parent's open HDF5 datastore."""
        return cls(os.path.realpath(parent.filename), engine_checksum(parent))

    def record(self, child: Any) -> None:
        """Keep this in a child's open HDF5 datastore."""
        child.attrs[_ATTRIBUTE] = json.dumps(asdict(self))

    @classmethod
    def recorded(cls, child: Any) -> Self | None:
        """Return a child's record. Ergodic children and those of earlier releases have none."""
        return cls(**json.loads(child.attrs[_ATTRIBUTE])) if _ATTRIBUTE in child.attrs else None
