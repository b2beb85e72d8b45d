"""The user's own site terms: reading them, and bringing them to a table's IMTs."""
