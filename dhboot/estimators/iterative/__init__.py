"""What the regressions that are fitted by iteration share."""
