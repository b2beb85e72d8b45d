"""The disaggregation: a calculation's curves, split among its ruptures."""
