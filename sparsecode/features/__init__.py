"""Convolutional codes and pooled features of whole images. Internal."""
