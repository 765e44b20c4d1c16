"""The iteration loop, its stopping rule and its result; the checks of input. Internal."""
