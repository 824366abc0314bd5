"""The lasso for many responses at once, and its tuning."""
