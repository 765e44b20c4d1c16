"""Total variation. Internal; import from `sparsecode`."""
