"""Cutting a noisy signal into plateaus."""
