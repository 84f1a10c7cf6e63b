"""From the arguments of a model to its ``Result``."""
