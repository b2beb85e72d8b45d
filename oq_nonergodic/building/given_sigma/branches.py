"""A region's sigma, as weighted alternatives."""

from dataclasses import dataclass

from oq_nonergodic.io.provenance import Provenance
from oq_nonergodic.tables.alternatives import Node
from oq_nonergodic.tables.sigma import Sigma


@dataclass(frozen=True)
class SigmaBranches:
    """One of ``sigmas`` for each branch of the ``node``.

    They are all of one kind and have the same magnitudes, with axes (IMT, 1, magnitude).
    ``origin`` tells the user where they come from. ``file`` is empty for a published model.
    """

    node: Node
    sigmas: tuple[Sigma, ...]
    origin: str
    file: Provenance
