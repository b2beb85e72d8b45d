"""The hazard curves of a finished calculation, from its datastore or its results folder."""
