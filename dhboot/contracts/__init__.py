"""The types through which the layers talk to each other."""
