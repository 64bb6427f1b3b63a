import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import jaxge
from jaxge import Status

rng = np.random.default_rng(0)
GENOTYPE, PLACE, REPLICATE = (a.ravel() for a in np.mgrid[:8, :4, :2])
RANDOM = {"g": GENOTYPE, "ge": GENOTYPE * 4 + PLACE, "r": PLACE * 2 + REPLICATE}
DESIGN = jaxge.mixed_design({"e": PLACE}, RANDOM)
Y = (
    50
    + PLACE
    + sum(rng.normal(size=32)[codes] for codes in RANDOM.values())
    + rng.normal(size=64) / 2
)
Y += GENOTYPE
Y[[3, 10, 11, 40]] = np.nan
WEIGHTS = rng.uniform(0.5, 2, 64)


def fit(y, weights=WEIGHTS):
    return jaxge.reml(y, DESIGN, weights=weights, errors_of="g")


def dense(variances):
    """The textbook form: the deviance, and the genotypes' BLUPs and their error variances."""
    seen = ~np.isnan(Y)
    x, *zs = (np.eye(codes.max() + 1)[codes][seen] for codes in (PLACE, *RANDOM.values()))
    v = sum(s * z @ z.T for s, z in zip(variances, zs, strict=False)) + np.diag(
        variances[-1] / WEIGHTS[seen]
    )
    inverse = np.linalg.inv(v)
    information = x.T @ inverse @ x
    p = inverse - inverse @ x @ np.linalg.solve(information, x.T @ inverse)
    deviance = np.linalg.slogdet(v)[1] + np.linalg.slogdet(information)[1] + Y[seen] @ p @ Y[seen]
    g = variances[0] * zs[0].T
    return deviance, g @ p @ Y[seen], variances[0] - np.diag(g @ p @ g.T)


def test_against_the_dense_likelihood():
    best = np.exp(optimize.minimize(lambda v: dense(np.exp(v))[0], np.zeros(4), tol=1e-9).x)
    fitted = fit(Y)
    assert (fitted.status, fitted.df) == (Status.CONVERGED, 56)
    assert_allclose([*map(fitted.variances.get, RANDOM), fitted.residual_variance], best, 1e-4)
    assert_allclose([fitted.effects["g"], fitted.error_variances], dense(best)[1:], atol=1e-4)


def test_a_variance_on_the_boundary_is_zero():
    balanced = np.nan_to_num(Y, nan=55)
    fitted = fit(balanced - balanced.reshape(8, 4, 2).mean(0)[PLACE, REPLICATE], np.ones(64))
    assert (fitted.variances["r"], fitted.status) == (0, Status.CONVERGED)
    assert fit(np.where(PLACE == 0, np.inf, Y)).status == Status.NON_FINITE


def test_a_term_that_cannot_be_estimated_gets_a_status():
    fitted = fit(np.where(REPLICATE == 0, Y, np.nan), np.ones(64))
    assert (fitted.status, fitted.converged) == (Status.NOT_ESTIMABLE, True)
    assert [name for name in RANDOM if np.isnan(fitted.variances[name])] == ["ge", "r"]


def test_gradients_match_differences():
    def output(y, weights):
        fitted = fit(y, weights)
        return fitted.variances["ge"] + fitted.effects["g"][2] + fitted.error_variances[1]

    slopes, moves = jax.grad(output, (0, 1))(Y, WEIGHTS), rng.normal(size=(2, 64))
    up, down = (output(Y + h * moves[0], WEIGHTS + h * moves[1]) for h in (1e-4, -1e-4))
    assert_allclose(np.vdot(slopes, moves), (up - down) / 2e-4, 1e-3)


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="64 plots"):
        fit(Y[:60])
    with pytest.raises(ValueError, match="one label for each plot"):
        jaxge.mixed_design({"e": PLACE}, {"g": GENOTYPE[:9]})
