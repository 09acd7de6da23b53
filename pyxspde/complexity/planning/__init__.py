"""From a model of the errors to the cheapest run that reaches a goal, and its check."""
