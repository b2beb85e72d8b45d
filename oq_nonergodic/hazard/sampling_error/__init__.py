"""The error that a finite number of realizations leaves in the mean hazard."""
