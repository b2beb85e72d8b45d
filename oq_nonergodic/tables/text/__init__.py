"""A table in words: its description, its cautions and its variance budget."""
