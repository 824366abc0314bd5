"""What the linear models share."""
