"""Short runs at any resolution, and the model of the errors that they give."""
