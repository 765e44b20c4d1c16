"""The ways to fill gaps. Each takes values (H, W, C), with H = 1 for a signal, and their mask."""
