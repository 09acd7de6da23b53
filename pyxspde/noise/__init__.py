"""Random and quasi-random noise for paths."""
