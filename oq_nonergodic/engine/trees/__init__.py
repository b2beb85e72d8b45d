"""Writing and checking logic trees that have our branches."""
