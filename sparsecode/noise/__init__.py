"""What noise is like, and how to find that out from the noisy data alone."""
