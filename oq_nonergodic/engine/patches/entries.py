"""The form of an entry in the list of patches, and of the feature that it serves."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum

#: The engines on which the tests run, and from which the list has its signatures and digests.
VERIFIED = ("3.23.5", "3.25.1", "3.26.2")
#: In place of a signature: the name must exist, with any parameters or none.
ANY = "..."

#: The names of a function's parameters, `ANY`, or a module's digest. Where engines differ, each key
#: is the release from which its value holds, and None says that the name is absent and not needed.
Expected = str | Mapping[str, str | None]


class Kind(Enum):
    """What we do to one of the engine's names."""

    WRAPPED = "wrapped"
    REPLACED = "replaced for a while"
    ASSIGNED = "assigned"
    EXTENDED = "added to"
    SWAPPED = "class swapped"
    OVERRIDDEN = "overridden"
    USED = "called or read"
    #: An attribute that objects get at run time. The code of their class or module must mention it.
    FIELD = "attribute"
    #: A module whose arithmetic we repeat or correct. Its text must be that of a verified engine.
    TEXT = "text relied on"


class Loss(Enum):
    """What a job lacks without a feature. It is refused only if that is the right answer."""

    ANSWER = "the right answer"
    SPEED = "speed"
    MESSAGES = "messages"
    SAFEGUARD = "a safeguard"


@dataclass(frozen=True, eq=False)
class Patch:
    """One of the engine's names that we change or rely on.

    ``target`` is ``module:name``, with the module under ``openquake``. ``by`` names our wrapper or
    class in the same way, under ``oq_nonergodic.engine``. An ``early`` patch is applied as soon as
    the engine is imported. The others wait until the process holds one of our branches.
    """

    kind: Kind
    target: str
    expected: Expected
    purpose: str
    by: str = ""
    early: bool = False

    @property
    def module(self) -> str:
        name = self.target.partition(":")[0]
        return name if name == "h5py" else f"openquake.{name}"

    @property
    def names(self) -> list[str]:
        """The attributes that lead from the module to the target."""
        return [name for name in self.target.partition(":")[2].split(".") if name]


@dataclass(frozen=True, eq=False)
class Feature:
    """Patches that work only together. If one does not match the engine, the feature is off.

    ``without`` completes the sentence "As a result, ...". Engines before ``since`` never get the
    feature. One that is ``on_demand`` is applied only when `is_on` asks for it.
    """

    name: str
    loss: Loss
    without: str
    patches: tuple[Patch, ...]
    since: str = "0"
    on_demand: bool = False
