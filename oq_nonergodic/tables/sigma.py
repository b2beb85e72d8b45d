"""A table's aleatory variability."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from oq_nonergodic import imts
from oq_nonergodic.errors import InputError
from oq_nonergodic.interpolation import brackets, hats
from oq_nonergodic.spectra import aleatory

#: Tau and phi are given; only the total is, in ``phi``; or the backbone's own sigma holds.
SPLIT, TOTAL, BACKBONE = "split", "total", "backbone"
_LARGEST = 5.0
_ANY_MAGNITUDE, _MAGNITUDE_STEP = np.array([6.0]), 0.1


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

    def around(
        self, ergodic: np.ndarray, imts: Sequence[int], site: np.ndarray, mag: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return sigma, tau and phi, from the backbone's own with axes (3, IMT, rupture)."""
        if self.kind == BACKBONE:
            return ergodic[0], ergodic[1], ergodic[2]
        tau, phi = np.array([self.at(imt, site, mag) for imt in imts]).swapaxes(0, 1)
        if self.kind == TOTAL:  # divided as the backbone divides its own
            between_share = np.minimum(ergodic[1] / np.maximum(ergodic[0], 1e-12), 1)
            return phi, phi * between_share, phi * np.sqrt(1 - between_share**2)
        return np.sqrt(tau**2 + phi**2), tau, phi

    def with_site_term(self, sd: np.ndarray, magnitudes: np.ndarray = _ANY_MAGNITUDE) -> "Sigma":
        """Add to phi, in quadrature, an sd with axes (IMT, site or 1, one of ``magnitudes``).

        The sum is not linear in magnitude, so it gets more nodes. An ergodic backbone's own sigma
        holds the term already.
        """
        if self.kind == BACKBONE:
            return self
        between = np.arange(self.magnitudes[0], self.magnitudes[-1], _MAGNITUDE_STEP)
        nodes = np.unique(np.r_[self.magnitudes, between, magnitudes].round(6))
        tau, phi = (part @ hats(self.magnitudes, nodes).T for part in (self.tau, self.phi))
        phi = np.hypot(phi, sd @ hats(magnitudes, nodes).T)
        return Sigma(self.kind, nodes, np.broadcast_to(tau, phi.shape).copy(), phi)


def site_term_remark(sigma: Sigma) -> str:
    """Return how the account of a sigma ends once it has the site-specific term."""
    held = sigma.kind == BACKBONE
    return f", {'which is taken to hold' if held else 'plus'} the site-specific term"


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
