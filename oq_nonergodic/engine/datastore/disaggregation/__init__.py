"""Splitting a calculation's curves among the ruptures that its datastore keeps."""
