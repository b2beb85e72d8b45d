"""All that we change in the engine while it runs."""
