"""Bundled spec files."""
