"""The component and the tectonic class that records must have to suit a backbone or a model."""

from collections.abc import Callable
from dataclasses import dataclass


def _unknown(component: str, imt: str) -> None:
    return None


@dataclass(frozen=True)
class Target:
    """The ``component`` and ``tectonic_class`` to read for, each None where it is not known.

    Those named in ``fitted`` are of a model's own records, which new ones must share.
    ``over_geometric_mean(component, imt)`` is the median ratio of a horizontal component to the
    geometric mean, or None where the engine has none.
    """

    component: str | None = None
    tectonic_class: str | None = None
    over_geometric_mean: Callable[[str, str], float | None] = _unknown
    fitted: tuple[str, ...] = ()

    def ratio(self, source: str | None, result: str | None, imt: str) -> float | None:
        """Return the median ratio of the component ``result`` to ``source``, if it is known."""
        if source == result:
            return 1.0
        ratios = [name and self.over_geometric_mean(name, imt) for name in (result, source)]
        return float(ratios[0]) / float(ratios[1]) if ratios[0] and ratios[1] else None

    def owner(self, name: str) -> str:
        """Return "model" or "backbone": whichever fixes the component or the tectonic class."""
        return "model" if name in self.fitted else "backbone"
