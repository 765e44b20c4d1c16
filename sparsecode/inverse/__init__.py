"""Images from linear measurements, under a convex prior: ½‖Ax − b‖² + λ‖Kx‖."""
