"""The ways in which a table can hold its adjustments, behind the one interface `Layout`.

A new layout is a module here, and an entry in `registry.LAYOUTS`.
"""
