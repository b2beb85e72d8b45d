"""A table's variance budget: its sds beside its backbone's, at its sites and without data."""
