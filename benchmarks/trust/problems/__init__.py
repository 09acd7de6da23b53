"""One module for each field. Every `Case` that a module here defines is in the benchmark."""
