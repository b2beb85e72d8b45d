"""The fast path: all the branches of a table for about the cost of one.

`calculator` hands the jobs that meet `conditions` to `context_maker`, which builds their ruptures
with `point_contexts` and their rates with `kernel`.
"""

#: The dataset in which the fast path stores the backbones' annual rates, with axes (site, level).
ERGODIC_RATES = "nonergodic_backbone_rates"
