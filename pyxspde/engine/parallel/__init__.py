"""Handing tasks to threads, processes or a cluster, and stopping them."""
