"""Which of a job's tectonic regions a model is for."""

import re
from collections.abc import Sequence

from oq_nonergodic.engine.converting.ergodic_job import ErgodicJob
from oq_nonergodic.engine.converting.trees import Branch
from oq_nonergodic.engine.gsim import backbone as backbones
from oq_nonergodic.engine.gsim import definitions
from oq_nonergodic.errors import InputError, listing

_NOT_CRUSTAL = re.compile(
    r"subduc|slab|interface|megathrust|deep|intermediate|mantle|vrancea|volcan|geotherm|induced|ocean"
)
_CRUSTAL = re.compile(r"shallow|crust|craton|continental|shield")
CRUSTAL_GSIMS = {"ACTIVE_SHALLOW_CRUST", "STABLE_CONTINENTAL"}
_SUBDUCTION_GSIMS = {"SUBDUCTION_INTERFACE", "SUBDUCTION_INTRASLAB"}


def _is_shallow_crustal(region: str, branches: list[Branch]) -> bool:
    """Go by a region's name, and by what its GSIMs are defined for."""
    name = re.sub(r"non\W?subduction", "", region.lower())
    if _NOT_CRUSTAL.search(name):
        return False
    gsims = (backbones.build(*backbones.embed(b.text())) for b in branches if b.weight)
    kinds = {definitions.tectonic_region(gsim) for gsim in gsims}
    return not kinds <= _SUBDUCTION_GSIMS if _CRUSTAL.search(name) else kinds <= CRUSTAL_GSIMS


def shallow_crustal(study: ErgodicJob) -> list[str]:
    """Return a job's shallow crustal regions."""
    return [name for name, own in study.branches.items() if _is_shallow_crustal(name, own)]


def named(study: ErgodicJob, names: Sequence[str]) -> list[str]:
    """Return the job's spelling of regions that a user has named, in any letter case."""

    def spelled(name: str) -> str:
        known = [*study.branches, *study.idle]
        alike = [one for one in known if one.lower().split() == name.lower().split()]
        if name not in known and len(alike) != 1:
            choices = listing((f'"{one}"' for one in study.branches), 30)
            raise InputError(f'The job has no region "{name}". Choose from {choices}.')
        return name if name in known else alike[0]

    return [spelled(name) for name in names]
