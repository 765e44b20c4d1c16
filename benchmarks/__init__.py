"""Speed and quality beside the peers. Run `make bench`."""
