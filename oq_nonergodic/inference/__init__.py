"""Exact Gaussian inference at one IMT, from sufficient statistics. docs/method.md derives it."""
