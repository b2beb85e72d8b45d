"""What `fit` prints of a new model."""

from oq_nonergodic.fitted.description import describe_model
from oq_nonergodic.fitted.model import Model
from oq_nonergodic.inference.record_space.estimation import EXACT_UP_TO
from oq_nonergodic.io import hdf5

#: A model's facts that `fit` has already given as warnings.
_SAID_ON_READING = ("Dropped", "On reading", "Warnings")
MOST_IN_FULL = 3


def summary(model: Model, in_full: bool) -> dict[str, str]:
    """Return the facts to print, which are those of `info` less the warnings already given.

    Unless ``in_full``, each IMT takes one line.
    """
    facts = {"Format": f"{hdf5.MODEL}, version {hdf5.VERSIONS[hdf5.MODEL]}"}
    # The constants of a large model of paths take a dense solve for each IMT.
    is_slow = model.evidence.records_in_file > EXACT_UP_TO
    facts |= describe_model(model, every_constant=in_full or not is_slow, in_full=in_full)
    return {heading: text for heading, text in facts.items() if heading not in _SAID_ON_READING}
