"""A table's file held in memory, as a job's branches and its results carry it."""

from functools import cached_property

from oq_nonergodic.tables.storage import parse_table
from oq_nonergodic.tables.table import Table


class TableFile:
    """The bytes of a table's file, with the file's ``name`` and their SHA-256 as ``digest``.

    Two files with the same bytes are equal, whatever their names.
    """

    def __init__(self, digest: str, name: str, data: bytes) -> None:
        self.digest, self.name, self.data = digest, name, data

    def __eq__(self, other: object) -> bool:
        return isinstance(other, TableFile) and other.digest == self.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    @cached_property
    def table(self) -> Table:
        """The table, which is parsed when it is first needed."""
        return parse_table(self.data, self.name)
