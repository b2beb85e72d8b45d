"""One function for each command, files in and files out, and what they share."""
