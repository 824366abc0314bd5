"""What `Compare` is made of."""
