"""The weights or errors of replicate b on these rows."""
