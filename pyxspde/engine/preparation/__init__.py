"""From problems to an ensemble that is checked, divided into tasks and compiled."""
