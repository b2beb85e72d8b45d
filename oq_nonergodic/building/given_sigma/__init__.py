"""A sigma by period, magnitude and region, with its branches, and the file that it comes in."""
