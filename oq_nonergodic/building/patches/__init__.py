"""Step 2, sample, for a model of paths: its draws and means in the patches layout."""
