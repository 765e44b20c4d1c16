"""The model loss(s − Dx) + λ · regulariser(x), its certificate, and stated problems. Internal."""
