"""Inference in the space of the records, for terms that have a value at each of them."""
