"""The parts of the lasso and of the de-sparsified lasso."""
