"""What dense and convolutional coding share: the model, its certificate and ADMM. Internal."""
