"""Which station recorded which event, as far as a flatfile or a model tells."""

from dataclasses import dataclass

import pandas as pd

from oq_nonergodic.model.network import Network, with_places
from oq_nonergodic.model.terms import EVENT, STATION


@dataclass(frozen=True)
class Catalogue:
    """Events, and what is known of their recordings.

    ``recorded`` has the ``event`` and ``station`` of each, as levels of the ``network``.
    ``residuals`` has the same rows, and a column for each IMT with NaN for unknown.
    """

    network: Network
    recorded: pd.DataFrame
    residuals: pd.DataFrame

    @classmethod
    def of_records(cls, records: pd.DataFrame, residuals: pd.DataFrame) -> "Catalogue":
        network = with_places(Network.empty(), records)
        levels = {i: network.levels(i).get_indexer(records[f"{i}_id"]) for i in (EVENT, STATION)}
        return cls(network, pd.DataFrame(levels), residuals.reset_index(drop=True))

    @property
    def events(self) -> pd.DataFrame:
        return self.network.places[EVENT]
