"""A table's aleatory variability."""

from dataclasses import dataclass

import numpy as np

from oq_nonergodic import imts
from oq_nonergodic.errors import InputError
from oq_nonergodic.interpolation import brackets
from oq_nonergodic.spectra import aleatory

#: Tau and phi are given; only the total is, in ``phi``; or the backbone's own sigma holds.
SPLIT, TOTAL, BACKBONE = "split", "total", "backbone"
_LARGEST = 5.0


@dataclass(frozen=True)
class Sigma:
    """``tau`` and ``phi`` have axes (IMT, site or 1, magnitude).

    Each is linear between ``magnitudes`` and constant outside them.
    """

    kind: str
    magnitudes: np.ndarray
    tau: np.ndarray
    phi: np.ndarray

    def at(self, imt: int, site: np.ndarray, mag: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return tau and phi for pairs of site and magnitude."""
        site = site if self.tau.shape[1] > 1 else np.zeros_like(site)
        if len(self.magnitudes) == 1:
            return self.tau[imt, :, 0][site], self.phi[imt, :, 0][site]
        node, weight = brackets(self.magnitudes, mag)
        tau, phi = (part[imt][site[:, None], node] for part in (self.tau, self.phi))
        # Written so that equal values at both nodes give exactly that value.
        return tuple(x[:, 0] + weight[:, 1] * (x[:, 1] - x[:, 0]) for x in (tau, phi))  # type: ignore[return-value]


def _numbers(text: str) -> Sigma:
    try:
        pairs = [[float(number) for number in item.split(":")] for item in text.split(",")]
        rows = np.array([[6.0, *pairs[0]]] if ":" not in text and len(pairs) == 1 else pairs)
    except ValueError:
        rows = np.empty((0, 0))
    values = rows[:, 1:]
    if not (
        values.shape[1] in (1, 2)
        and np.all(np.diff(rows[:, 0]) > 0)
        and np.all((rows[:, 0] > 0) & (rows[:, 0] < 11))
        and np.all((values >= 0) & (values <= _LARGEST))
        and np.all(values[:, -1] > 0)
    ):
        raise InputError(
            f"Cannot use the sigma {text!r}. Write a total in ln units (0.59), totals by rising "
            "magnitude (5:0.62,6.5:0.46), tau and phi by magnitude (5:0.36:0.5,6.5:0.25:0.39), "
            "ASK14 or CY14 for the published Californian values, or backbone."
        )
    split = values.shape[1] == 2
    tau = values[:, 0] * split
    return Sigma(SPLIT if split else TOTAL, rows[:, 0], tau[None, None], values[None, None, :, -1])


def parse_sigma(text: str | float, names: tuple[str, ...]) -> Sigma:
    """Read a sigma as users write it, for the given IMTs."""
    text = str(text).strip()
    if text.upper() in aleatory.PUBLISHED.values():
        if not all(map(imts.is_response, names)):
            raise InputError(f"The sigma {text} is for PGA and SA only. Give a number.")
        tau, phi = aleatory.published(
            text.upper(), np.array([1 / imts.frequency(i) for i in names])
        )
        return Sigma(SPLIT, aleatory.MAGNITUDES, tau[:, None], phi[:, None])
    one = Sigma(BACKBONE, np.array([6.0]), np.zeros((1, 1, 1)), np.zeros((1, 1, 1)))
    if text.lower() != BACKBONE:
        one = _numbers(text)
    return Sigma(
        one.kind, one.magnitudes, *(np.repeat(x, len(names), 0) for x in (one.tau, one.phi))
    )
