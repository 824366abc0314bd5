"""What to estimate: a step on a tile, a merge and a small solve."""
