"""The pages of hazard, of a fit and of a validation: figures, words and templates."""
