"""The commands that make or exchange a table, and the planning that `convert` shares."""
