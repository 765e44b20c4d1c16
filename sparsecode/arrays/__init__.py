"""One layout for signals, images and volumes; their tiles, patches and samples. Internal."""
