"""TEMPORARY: import from `building.request.options`."""

from oq_nonergodic.building.request.options import TableOptions

__all__ = ["TableOptions"]
