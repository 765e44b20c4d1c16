"""Sparse coding with a matrix or an operator. Internal; import from `sparsecode`."""
