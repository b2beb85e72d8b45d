"""HAZ45's adjustment files and hazard curves, and our misfit against them."""
