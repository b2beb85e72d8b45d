"""What our wrappers of the engine's functions do. `patches.catalogue` says which wraps which.

A wrapper takes the engine's own function as ``stock``, and then that function's arguments. It
leaves a GSIM, a logic tree or a job without our branches to ``stock``. A few wrappers stand beside
the code that they serve: in `simulations`, `starting`, `workers` and `jobs`.
"""
