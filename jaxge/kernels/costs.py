"""The rough seconds of one sweep on a CPU core, from (long side, short side, holes).

Each formula counts the operations of a sweep. Its coefficients are meant to give only the order of
magnitude, for `catalogue.seconds`, where a method that stops early counts as 60 sweeps.
"""


def one_svd(long: int, short: int, holes: int) -> float:
    """One decomposition of the table."""
    return 2e-10 * long * short**2 + 5e-10 * short**3 + 2e-7 * short**2 + 5e-8 * long * short


def one_solve(long: int, short: int, holes: int) -> float:
    """One linear solve in all, spread over the sweeps of a method that stops early."""
    return one_svd(long, short, holes) / 60


def one_pass(long: int, short: int, holes: int) -> float:
    """The network's one pass, spread over those 60 sweeps."""
    return (5e-6 * long * short + 4e-9 * long * short**2) / 60


def factor_sweeps(long: int, short: int, holes: int) -> float:
    """The default method's sweeps over the observed cells and its dense result, spread likewise."""
    return (5e-6 * (long * short - holes) + 2e-7 * long * short + 2e-9 * short**3) / 60


def per_row(long: int, short: int, holes: int) -> float:
    """A decomposition without each row, and without each column."""
    return (long + short) * (1e-9 * short**3 + 2e-7 * short**2)


def per_hole(long: int, short: int, holes: int) -> float:
    """A decomposition without each column, and a downdate for each hole."""
    return per_row(0, short, holes) + 1e-8 * holes * short**2
