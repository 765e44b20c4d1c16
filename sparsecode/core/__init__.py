"""Result, the iteration loop, input checks, compilation and threads. Internal."""
