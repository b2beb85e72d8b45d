"""The compiled loops that turn distributions of ln motion into rates of exceedance.

There are two kernels, because they keep different things apart. `branch_curves` sums over the
ruptures and gives a curve for each branch, at the job's own levels; the fast path calls it through
`batches`. `mean_curves` sums over the branches and gives a curve for each bin of ruptures, at
evenly spaced levels; the disaggregation calls it.
"""
