"""The functions that take a whole signal, image or volume. Import them from `sparsecode`."""
