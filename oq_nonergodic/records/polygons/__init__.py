"""Reading the polygons of regions."""
