"""A table's aleatory variability."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from oq_nonergodic import imts
from oq_nonergodic.errors import InputError
from oq_nonergodic.interpolation import brackets, linear_weights
from oq_nonergodic.spectra import aleatory
from oq_nonergodic.tables.redivision import Redivision
from oq_nonergodic.tables.sigma_classes import SigmaClasses

#: The values of `Sigma.kind`.
SPLIT, TOTAL, WITHIN, BACKBONE = "split", "total", "within", "backbone"
_LARGEST = 5.0
#: The one node of a sigma that does not depend on magnitude.
ANY_MAGNITUDE = np.array([6.0])
_MAGNITUDE_STEP = 0.1


@dataclass(frozen=True)
class Sigma:
    """A table's aleatory standard deviations, as found in `Table.sigma`.

    Attributes
    ----------
    kind : str
        "split" into ``tau`` and ``phi``; "total", held in ``phi`` and divided as the backbone
        divides its own; "within", for ``phi`` beside the backbone's own tau, or beside ``tau`` if
        it has none; or "backbone" for the backbone's own, with both arrays zero.
    magnitudes : ndarray
        Both are linear between these moment magnitudes, and constant outside them.
    tau, phi : ndarray
        Between-event and within-event, in ln units, with axes (IMT, site or 1, magnitude).
    classes : SigmaClasses or None
        Where sigma is uncertain, the realizations' own factors on both. The factors ``tau`` and
        ``phi`` have axes (class, IMT, magnitude), and ``of_realization`` gives each one's class.
    redivision : Redivision or None
        With ``keep_total_variance``, the factor ``kappa`` on the realizations' deviations from
        their mean, with axes (IMT, site or 1, magnitude, distance).
    is_capped : bool
        Whether a rupture's total is lowered to its backbone's, wherever it would be above that.

    Examples
    --------
    >>> import oq_nonergodic as nonergodic
    >>> sigma = nonergodic.read_table("site1.hdf5").sigma
    >>> sigma.kind, sigma.tau[0, 0], sigma.phi[0, 0]
    ('split', array([0.337]), array([0.486]))
    """

    kind: str
    magnitudes: np.ndarray
    tau: np.ndarray
    phi: np.ndarray
    classes: SigmaClasses | None = None
    redivision: Redivision | None = None
    is_capped: bool = False

    def at(self, imt: int, site: np.ndarray, mag: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return tau and phi for pairs of site and magnitude."""
        site = site if self.tau.shape[1] > 1 else np.zeros_like(site)
        if len(self.magnitudes) == 1:
            return self.tau[imt, :, 0][site], self.phi[imt, :, 0][site]
        node, weight = brackets(self.magnitudes, mag)

        def interpolate(values: np.ndarray) -> np.ndarray:
            lower, upper = values[imt][site[:, None], node].T
            return lower + weight[:, 1] * (upper - lower)  # exact where the two are equal

        return interpolate(self.tau), interpolate(self.phi)

    def around(
        self, ergodic: np.ndarray, imts: Sequence[int], site: np.ndarray, mag: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return sigma, tau and phi, from the backbone's own with axes (3, IMT, rupture)."""
        ergodic_sigma, ergodic_tau, ergodic_phi = ergodic
        if self.kind == BACKBONE:
            return ergodic_sigma, ergodic_tau, ergodic_phi
        tau, phi = np.array([self.at(imt, site, mag) for imt in imts]).swapaxes(0, 1)
        if self.kind == TOTAL:  # divided as the backbone divides its own
            total, tau_ratio = phi, np.minimum(ergodic_tau / np.maximum(ergodic_sigma, 1e-12), 1)
            return total, total * tau_ratio, total * np.sqrt(1 - tau_ratio**2)
        if self.kind == WITHIN:
            tau = np.where(ergodic_tau > 0, ergodic_tau, tau)
        return np.sqrt(tau**2 + phi**2), tau, phi

    def as_text(self, imt: int, site: int) -> str:
        """Write one IMT's and site's sigma as `--sigma` takes it, by steps of about 0.5 in M."""
        if self.kind == BACKBONE:
            return BACKBONE
        mag = self.magnitudes
        if len(mag) > 2 * np.ptp(mag) + 2:
            mag = np.unique(np.clip(np.arange(0, 11, 0.5), mag[0], mag[-1]))
        tau, phi = self.at(imt, np.full(len(mag), site), mag)
        rows = np.column_stack([mag, tau, phi] if self.kind != TOTAL else [mag, phi])
        return ",".join(":".join(f"{round(float(x), 3):g}" for x in row) for row in rows)

    def with_site_term(self, sd: np.ndarray, magnitudes: np.ndarray = ANY_MAGNITUDE) -> "Sigma":
        """Add to phi, in quadrature, an sd with axes (IMT, site or 1, one of ``magnitudes``).

        The sum is not linear in magnitude, so it gets more nodes. A backbone's own sigma is left
        alone, because an ergodic one already includes the site-to-site variance.
        """
        if self.kind == BACKBONE:
            return self
        between = np.arange(self.magnitudes[0], self.magnitudes[-1], _MAGNITUDE_STEP)
        nodes = np.unique(np.r_[self.magnitudes, between, magnitudes].round(6))
        to_nodes = linear_weights(self.magnitudes, nodes).T
        phi = np.hypot(self.phi @ to_nodes, sd @ linear_weights(magnitudes, nodes).T)
        tau = np.broadcast_to(self.tau @ to_nodes, phi.shape).copy()
        return replace(self, magnitudes=nodes, tau=tau, phi=phi)


def _rows(text: str) -> np.ndarray:
    """Return rows of (magnitude, total) or (magnitude, tau, phi), or none for other text."""
    try:
        if ":" not in text:
            return np.array([[ANY_MAGNITUDE[0], float(text)]])
        return np.array([[float(x) for x in item.split(":")] for item in text.split(",")])
    except ValueError:
        return np.empty((0, 1))


def _from_numbers(text: str, imt_count: int) -> Sigma:
    rows = _rows(text)
    magnitudes, values = rows[:, 0], rows[:, 1:]
    if not (
        values.shape[1] in (1, 2)
        and np.all(np.diff(magnitudes) > 0)
        and np.all((magnitudes > 0) & (magnitudes < 11))
        and np.all((values >= 0) & (values <= _LARGEST))
        and np.all(values[:, -1] > 0)
    ):
        raise InputError(
            f"Cannot use the sigma {text!r}. Write a total in ln units (0.59), totals by rising "
            "magnitude (5:0.62,6.5:0.46), tau and phi by magnitude (5:0.36:0.5,6.5:0.25:0.39), "
            "ASK14 or CY14 for the published Californian values, or backbone."
        )
    phi = np.tile(values[:, -1], (imt_count, 1, 1))
    if values.shape[1] == 1:
        return Sigma(TOTAL, magnitudes, np.zeros_like(phi), phi)
    return Sigma(SPLIT, magnitudes, np.tile(values[:, 0], (imt_count, 1, 1)), phi)


def parse_sigma(text: str | float, names: tuple[str, ...]) -> Sigma:
    """Read a sigma as users write it, for the given IMTs."""
    text = str(text).strip()
    if text.lower() == BACKBONE:
        zeros = np.zeros((len(names), 1, 1))
        return Sigma(BACKBONE, ANY_MAGNITUDE, zeros, zeros)
    if text.upper() not in aleatory.PUBLISHED.values():
        return _from_numbers(text, len(names))
    if not all(map(imts.is_response, names)):
        raise InputError(f"The sigma {text} is for PGA and SA only. Give a number.")
    tau, phi = aleatory.published(text.upper(), np.array([imts.period(imt) for imt in names]))
    return Sigma(SPLIT, aleatory.MAGNITUDES, tau[:, None], phi[:, None])
