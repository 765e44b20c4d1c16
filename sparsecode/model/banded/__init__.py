"""An interior-point method for functions of banded matrices, in time linear in their size."""
