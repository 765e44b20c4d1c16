"""Ready-made and stored dictionaries. Internal; import from `sparsecode`."""
