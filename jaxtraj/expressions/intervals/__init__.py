"""A problem's functions as exact expressions, and ranges of them that rounding cannot make false."""
