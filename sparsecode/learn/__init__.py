"""Dictionary learning. Internal; import from `sparsecode`."""
