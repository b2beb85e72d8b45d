"""The last step, for all of a job's tables together: branches of sigma, site profiles and models.

`dealing` gives the realizations their branches, weights and draws of the site term. `drafts` puts
those into the tables. `site_only` makes the tables that have nothing else.
"""
