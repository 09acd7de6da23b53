"""From a MATLAB syntax tree to Python source."""
