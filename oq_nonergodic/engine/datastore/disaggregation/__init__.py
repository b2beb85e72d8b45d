"""The disaggregation's reading of a datastore and its GSIMs. `hazard.disaggregation` adds up."""
