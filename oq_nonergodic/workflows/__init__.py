"""One function for each command: files in, files out. The package exports them all."""
