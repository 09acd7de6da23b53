"""From the bytes of a MATLAB file to a syntax tree."""
