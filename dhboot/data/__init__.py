"""Stores, tables and ingest: everything about where the numbers are, and no statistics."""
