"""Calibrating a job's realizations on its own hazard, so that few of them give its statistics."""
