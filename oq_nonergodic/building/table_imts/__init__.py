"""Step 3: carry the draws from the IMTs at which they were sampled to the table's own."""
