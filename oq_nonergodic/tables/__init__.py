"""The adjustment table, its file and its look-up: all that a GSIM needs while a job runs."""
