"""What a backbone predicts, as far as reading records for it depends on that."""

from collections.abc import Callable
from dataclasses import dataclass


def _unknown(component: str, imt: str) -> None:
    return None


@dataclass(frozen=True)
class Target:
    """A backbone's ``component`` and ``tectonic_class``, each None where it is not known.

    ``over_geometric_mean(component, imt)`` is the median ratio of a horizontal component to the
    geometric mean, or None where the engine has none.
    """

    component: str | None = None
    tectonic_class: str | None = None
    over_geometric_mean: Callable[[str, str], float | None] = _unknown
