"""Settings, defined once: a field is a key of survey.toml, a flag and a Python keyword."""
