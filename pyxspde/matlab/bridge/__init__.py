"""From a script's parameter struct to a Problem, and from a Result back to its arrays."""
