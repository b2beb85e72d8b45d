"""Reading a user's recordings and polygons."""
