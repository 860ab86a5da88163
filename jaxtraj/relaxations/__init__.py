"""Linear relaxations and HiGHS, for the integer search and the prover."""
