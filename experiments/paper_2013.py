"""Paderewski (2013): the two examples of EM-AMMI."""

from experiments.common import KEY, show  # isort: skip

import numpy as np

import jaxge
from experiments import printed

table = np.outer(np.arange(1.0, 21), np.arange(1, 11))
observed = np.ones(table.shape, bool)
observed[[1, 3, 5, 7, 9, 1, 3, 5, 7, 9, 18, 19], [0, 1, 1, 2, 4, 4, 5, 6, 8, 8, 9, 9]] = False
found = np.asarray(jaxge.em_ammi(table, observed, stop="published", atol=0.001).completed)
show("2013_example_1", {"true": table[~observed], "ours": found[~observed]})

x = printed.EXAMPLE_2
plain = jaxge.em_ammi(x, stop="published")
doubled = jaxge.em_ammi(x, stop="published", step_factor=2.0, max_iter=19)
finished = jaxge.em_ammi(x, stop="published", initial=doubled.completed)
left_out = jaxge.rmspd(x, min_observed=1, stop="published")
# The paper counts its iterations from 1, and prints roots of sums.
figures = {
    "iterations": (49, plain.iterations + 1),
    "last change": (0.00942, plain.change),
    "sum of squares": (36.909, plain.sums_of_squares[0]),
    "iterations after 20 doubled ones": (9, finished.iterations + 1),
    **{
        f"leave-one-out, rank {k}": (theirs, left_out.rmspd[k] * np.sqrt(left_out.count[k]))
        for k, theirs in enumerate((9.0, 3.1, 6.8))
    },
}
show(
    "2013_example_2",
    [{"figure": name, "printed": a, "ours": float(b)} for name, (a, b) in figures.items()],
)
spread = jaxge.repeatability(KEY, x, stop="published").spread.max((1, 2))
show(
    "2013_ranks",
    {"rank": range(3), "rmspd": left_out.rmspd, "folds": left_out.count, "spread": spread},
)
