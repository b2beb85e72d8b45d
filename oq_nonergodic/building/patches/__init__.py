"""Step 2, sample, for a model of the paths preset: its draws and means in the patches layout."""
