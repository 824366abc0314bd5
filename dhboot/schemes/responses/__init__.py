"""Schemes that draw new errors, or multipliers of the scores."""
