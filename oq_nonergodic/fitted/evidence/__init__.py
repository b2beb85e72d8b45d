"""What a model retains of its recordings, and the posterior that follows from it."""
