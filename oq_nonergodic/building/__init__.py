"""From a fitted model to a table. Start at `pipeline`."""
