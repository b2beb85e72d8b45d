"""Models that keep their records, and are solved in the space of those."""
