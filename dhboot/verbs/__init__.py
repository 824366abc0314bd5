"""The public functions: check the call, choose, run, and wrap the result."""
