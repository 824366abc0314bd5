"""Simulations of coverage and error rates."""
