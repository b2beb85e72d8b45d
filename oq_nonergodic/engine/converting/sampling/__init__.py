"""A small weighted sample of a job's own ruptures, on which its realizations are calibrated."""
