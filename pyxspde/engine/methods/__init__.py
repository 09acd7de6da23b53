"""What a method declares, where methods are found, and projections for them."""
