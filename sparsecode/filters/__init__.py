"""The filters that take noise or blur out of an array in memory. Internal."""
