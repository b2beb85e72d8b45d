"""What the samplers share to work out a table's exact variance, from the posteriors they solve.

`routes` says which tables have one, and `probes` where it is held. `building.exact_variance`
carries it from the sampled IMTs to the table's own.
"""
