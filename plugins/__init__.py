"""The built-in integration methods."""
