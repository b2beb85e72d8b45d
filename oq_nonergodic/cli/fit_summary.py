"""What `fit` prints of a new model."""

import numpy as np

from oq_nonergodic.fitted.description import describe_model
from oq_nonergodic.fitted.model import Fit, Model
from oq_nonergodic.inference.record_space.estimation import EXACT_UP_TO
from oq_nonergodic.io import hdf5
from oq_nonergodic.model.magnitudes import LARGE

#: A model's facts that `fit` has already given as warnings.
_SAID_ON_READING = ("Dropped", "On reading", "Warnings")
MOST_IN_FULL = 3


def _one_line(description: str, fit: Fit) -> str:
    """Keep an IMT's counts and sigma, its first constant, and any failure to converge."""
    counts, *details = description.splitlines()
    constants = [line for line in details if "±" in line]
    tau, phi = fit.tau_and_phi(np.array(LARGE))  # the sigma that ``counts`` ends with
    parts = [f"{counts} (tau {tau:.3f}, phi {phi:.3f})", *constants[:1]]
    return "; ".join(parts if fit.estimate.converged else [*parts, "did not converge"])


def summary(model: Model, in_full: bool) -> dict[str, str]:
    """Return the facts to print, from those of `info`. Unless ``in_full``, an IMT has one line."""
    facts = {"Format": f"{hdf5.MODEL}, version {hdf5.VERSIONS[hdf5.MODEL]}"}
    # The constants of a large model of paths take a dense solve for each IMT.
    is_slow = model.evidence.records_in_file > EXACT_UP_TO
    facts |= describe_model(model, every_constant=in_full or not is_slow)
    return {
        heading: text
        if in_full or heading not in model.fits
        else _one_line(text, model.fits[heading])
        for heading, text in facts.items()
        if heading not in _SAID_ON_READING
    }
