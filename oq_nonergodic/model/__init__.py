"""What a model is before it has data: its terms, their kernels, and the levels they live on."""
