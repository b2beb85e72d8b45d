"""The processes that do the engine's tasks."""
