"""Cross-validation: predicting the records of events that a fit left out, and scoring that."""
