"""Runs ensembles: methods, stepping, accumulators, executors and checkpoints."""
