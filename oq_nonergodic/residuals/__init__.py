"""Recordings set against a backbone's medians."""
