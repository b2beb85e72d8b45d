"""A table's exact variance, from the posteriors that sampling has solved.

`probes` says where it is held. `of_paths` and `between_frequencies` work it out at the sampled
IMTs, and `at_table_imts` carries it to the table's own.
"""
