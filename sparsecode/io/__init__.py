"""Files in and out. Internal."""
