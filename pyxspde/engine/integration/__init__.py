"""Taking one task's paths through time."""
