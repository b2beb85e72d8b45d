"""Event-based, scenario and risk jobs, which simulate ground-motion fields.

`limits` says what such a job cannot do with our branches, `marginal` gives each event of a
marginal branch one realization, and `loss_curves` finds the losses at the mean rate.
"""

#: The name of those curves in a datastore, and of their export.
MEAN_LOSS_CURVES = "mean_loss_curves"
