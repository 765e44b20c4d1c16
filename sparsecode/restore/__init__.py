"""Denoising and inpainting. Internal; import from `sparsecode`."""
