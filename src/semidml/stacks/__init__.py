"""The default learners: mixes of a few quick models that fail in different ways."""
