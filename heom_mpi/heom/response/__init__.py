"""The correlation function of two local operators, from one solve."""
