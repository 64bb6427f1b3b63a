"""How a batch of small tables lies in memory: shapes, lanes, their pool, sums and block sizes."""
