"""A traced function as a graph of scalar expressions: its derivatives, intervals and polynomials."""
