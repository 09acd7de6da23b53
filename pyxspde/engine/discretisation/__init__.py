"""An equation and a method at one step size, as pure functions of arrays."""
