"""The rough seconds of one sweep on a CPU core, from (long side, short side, holes)."""


def one_svd(long: int, short: int, holes: int) -> float:
    """One decomposition of the table."""
    return 2e-10 * long * short**2 + 5e-10 * short**3 + 2e-7 * short**2 + 5e-8 * long * short


def one_solve(long: int, short: int, holes: int) -> float:
    """One linear solve in all, spread over the sweeps of a method that stops early."""
    return one_svd(long, short, holes) / 60


def one_pass(long: int, short: int, holes: int) -> float:
    """The network's one pass, spread likewise."""
    return (5e-6 * long * short + 4e-9 * long * short**2) / 60


def network_share(n: int, p: int) -> float:
    """The network's weight in `impute`; the stack has the rest.

    Small tables have too few cells for the stack's folds. Large ones teach it more than the
    network has seen, and in between the average of the two beats both.
    """
    return 1.0 if n * p <= 1500 else 0.5 if n * p <= 50_000 else 0.0


def by_shape(long: int, short: int, holes: int) -> float:
    """The network, the stack, or both."""
    share = network_share(long, short)
    return (share > 0) * one_pass(long, short, holes) + (share < 1) * one_svd(long, short, holes)


def per_row(long: int, short: int, holes: int) -> float:
    """A decomposition without each row, and without each column."""
    return (long + short) * (1e-9 * short**3 + 2e-7 * short**2)


def per_hole(long: int, short: int, holes: int) -> float:
    """A decomposition without each column, and a downdate for each hole."""
    return per_row(0, short, holes) + 1e-8 * holes * short**2
