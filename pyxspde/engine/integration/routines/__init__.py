"""Small compiled routines for the work on a task's paths that is too slow in NumPy."""
