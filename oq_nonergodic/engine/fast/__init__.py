"""The fast path: all the branches of a table for about the cost of one.

`calculator` hands the regions with our branches to `context_maker`, which builds their
ruptures with `point_contexts`. Their rates come from `branches`, through `batches` and `kernel`.
`workers` and `tasks` shorten what the engine does around that.
"""

#: The dataset in which the fast path stores the backbones' annual rates, with axes (site, level).
#: They are NaN if the engine computed some sources itself.
ERGODIC_RATES = "nonergodic_backbone_rates"
