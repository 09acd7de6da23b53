"""From finished tasks to a ``Result``."""
