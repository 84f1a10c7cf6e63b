"""The default learners: super learners, or stacks, of a few quick models that fail in different ways."""
