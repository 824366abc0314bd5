"""A package, so that workers import it and not another project's stray `tests`."""
