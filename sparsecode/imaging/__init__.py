"""Whole-image jobs built on the solvers. Internal; import from `sparsecode`."""
