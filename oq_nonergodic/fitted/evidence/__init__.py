"""What a model knows from data, behind one interface.

`interface.Evidence` is what the rest of the package uses. `statistics` and `records` are its kinds.
"""
