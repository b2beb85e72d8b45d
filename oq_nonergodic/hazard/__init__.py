"""Hazard curves and their statistics, computed without the engine."""
