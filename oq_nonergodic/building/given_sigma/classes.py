"""Branches of sigma as a table holds them: their root mean square, and a factor for each."""

from dataclasses import replace

import numpy as np

from oq_nonergodic.building.given_sigma.branches import SigmaBranches
from oq_nonergodic.interpolation import linear_weights
from oq_nonergodic.tables.sigma import TOTAL, Sigma
from oq_nonergodic.tables.sigma_classes import SigmaClasses

#: A root mean square is not linear in magnitude. It is tabulated this closely.
_MAGNITUDE_STEP = 0.1


def _at(sigma: Sigma, magnitudes: np.ndarray) -> np.ndarray:
    """Return tau and phi, with axes (2, IMT, site or 1, magnitude)."""
    return np.array([sigma.tau, sigma.phi]) @ linear_weights(sigma.magnitudes, magnitudes).T


def root_mean_square(branches: SigmaBranches) -> Sigma:
    """Return the sigma whose variances are the branches' weighted means."""
    first, *others = branches.sigmas
    if not others:
        return first
    between = np.arange(first.magnitudes[0], first.magnitudes[-1], _MAGNITUDE_STEP)
    magnitudes = np.unique(np.r_[first.magnitudes, between].round(6))
    squares = [_at(sigma, magnitudes) ** 2 for sigma in branches.sigmas]
    tau, phi = np.sqrt(np.average(squares, axis=0, weights=branches.node.weights))
    return replace(first, magnitudes=magnitudes, tau=tau, phi=phi)


def as_classes(branches: SigmaBranches, held: Sigma, of_realization: np.ndarray) -> SigmaClasses:
    """Return the factors that turn the sigma ``held`` by a table into that of each branch.

    That is their `root_mean_square`, to whose phi the table may have added a site-specific term.
    """
    magnitudes = held.magnitudes
    total = (_at(held, magnitudes) ** 2).mean(axis=2)
    added = total - _at(root_mean_square(branches), magnitudes)[:, :, 0] ** 2
    squares = np.array([_at(sigma, magnitudes)[:, :, 0] ** 2 + added for sigma in branches.sigmas])
    ratios = np.divide(squares, total, out=np.ones_like(squares), where=total > 0)
    tau, phi = np.sqrt(np.maximum(ratios, 0)).swapaxes(0, 1)
    return SigmaClasses(of_realization, magnitudes, phi if held.kind == TOTAL else tau, phi)
