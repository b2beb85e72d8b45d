"""The three ways in which a table stores its adjustments."""
