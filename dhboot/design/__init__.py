"""Preparing a design: centring, scaling, whitening and rank."""
