"""The 2023 penalty study, as its paper states it."""

import numpy as np

from tests.reference.loop import authors_stop, standardised
from tests.reference.methods import gabriel


def predicted_table(x, observed, penalty):
    """The holes imputed once, and every other cell by leave-one-out."""
    options = {"threshold": 0.7, "restandardise": True, "stop": authors_stop, "max_iter": 100}
    table = gabriel(x, observed, penalty=penalty, **options).completed
    for i, j in np.argwhere(observed):
        training = observed.copy()
        training[i, j] = False
        table[i, j] = gabriel(x, training, penalty=penalty, **options).completed[i, j]
    return table


def paper_m2(truth, table):
    """The paper's statistic, whose rotation is the transpose of the best one."""
    a, b = standardised(truth)[0], standardised(table)[0]
    left, _, right = np.linalg.svd(a.T @ b)
    return np.square(a @ right.T @ left.T - b).sum()
