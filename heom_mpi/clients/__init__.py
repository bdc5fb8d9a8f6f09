"""Other programs' DMFT loops, with this solver in them."""
