"""TEMPORARY: import from `building.table_imts.psa_residuals`."""

from oq_nonergodic.building.table_imts.psa_residuals import fit_psa_residuals, record_factors

__all__ = ["fit_psa_residuals", "record_factors"]
