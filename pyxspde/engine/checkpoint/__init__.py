"""The result file of a run under way, and what must match for it to be resumed."""
