"""The commands that fit, update, apply and validate a model."""
