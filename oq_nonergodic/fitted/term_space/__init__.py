"""Posterior means, covariances and draws at any IMT, from those of the terms at fitted IMTs.

The unknowns are the terms' values at events, stations and cells. A model of the "paths" preset has
too many of those, and is solved in `inference.record_space` instead.
"""
