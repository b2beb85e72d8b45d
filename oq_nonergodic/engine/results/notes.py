"""What the reader of a result must know about its ground-motion logic tree."""

from typing import Any

from oq_nonergodic.engine.matched import MatchedLogicTree, ties
from oq_nonergodic.engine.nesting import is_ours, ours_in
from oq_nonergodic.engine.results.hazard import TIED
from oq_nonergodic.engine.untied import untied_notes
from oq_nonergodic.errors import listing


def tree_notes(tree: Any) -> list[str]:
    """Return the notes on the tree whose paths a report uses."""
    notes = untied_notes(tree)
    if ties(tree) and not isinstance(tree, MatchedLogicTree):
        notes.append(
            "Plain oq sampled the tectonic regions independently, so these fractiles are too "
            "narrow. Run the job with oq-nonergodic run to match the realizations."
        )
    elif ties(tree) and not notes:
        notes.append(TIED)
    gsims = (branch.gsim for branch in tree.branches)
    if wrappers := {type(gsim).__name__ for gsim in gsims if ours_in(gsim) and not is_ours(gsim)}:
        notes.append(
            f"Branches of a table stand inside {listing(sorted(wrappers))}, which can change "
            "their medians and sigmas from the table's. The ergodic curves have the backbone "
            "inside it too."
        )
    return notes
