"""Convolutional sparse coding. Internal; import from `sparsecode`."""
