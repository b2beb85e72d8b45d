"""A model fitted to records: fitting, updating and storing it, and what it predicts."""
