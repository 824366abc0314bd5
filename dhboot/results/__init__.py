"""Intervals, tests, tables and plots."""
