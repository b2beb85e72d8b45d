"""What flatfiles' headers and cells mean: publishers' layouts, quantities, units and components."""
