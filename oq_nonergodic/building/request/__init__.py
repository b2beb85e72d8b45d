"""What is asked of a table: its request, its options, and the route to its IMTs."""
