"""Schemes that draw new weights for the rows."""
