"""What the values say of a column, for the proposer and for the test of its layouts."""
