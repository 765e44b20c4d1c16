"""The model loss(s − Dx) + λ · regulariser(Kx), its certificate, and stated problems. Internal."""
