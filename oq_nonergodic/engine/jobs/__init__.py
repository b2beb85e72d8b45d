"""Reading the engine's jobs and their sites, and running them."""
