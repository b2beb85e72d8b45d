"""The last step, for all of a job's tables together: branches of sigma, site profiles and models.

`dealing` gives the realizations their branches and weights. `drafts` puts those into the tables,
with the draws of the site term. `site_only` makes the tables that have nothing else.
"""
