"""Non-ergodic probabilistic seismic hazard analysis in the OpenQuake engine."""

__version__ = "0.1.0"
