"""The steps of `convert`, and the study.toml from which it can take them again."""
