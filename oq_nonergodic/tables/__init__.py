"""Adjustment tables: their format, their look-up, building them, and HAZ45's files."""
