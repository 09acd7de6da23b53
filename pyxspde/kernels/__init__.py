"""Tracing of array code into graphs, and vector code generated from them."""
