"""Gathering the patches of an image, and averaging them back. Internal."""
