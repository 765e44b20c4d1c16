"""Whole images in one layout, and in overlapping tiles. Internal."""
