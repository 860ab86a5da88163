"""A traced function as polynomials of degree 2 or less, with their rounding errors."""
