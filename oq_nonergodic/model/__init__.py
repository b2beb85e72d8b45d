"""A model before it has data: its terms, their kernels, and its events, stations and cells."""
