"""Outputs, their error summary, files and plots."""
