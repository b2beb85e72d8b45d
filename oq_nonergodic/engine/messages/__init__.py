"""What the engine logs, prints and warns of, brought into the package's log."""
