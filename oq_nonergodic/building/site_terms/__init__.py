"""The user's own site terms, and the file that they come in."""
