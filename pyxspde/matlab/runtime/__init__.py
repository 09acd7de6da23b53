"""MATLAB's values, operators and functions, for translated scripts."""
