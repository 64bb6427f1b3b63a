import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize

import jaxge
from jaxge import Status
from jaxge.mixed import design, posterior
from tests.support import compilations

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


def dense(variances, noise, fixed=(PLACE,), random=RANDOM):
    """The textbook form: the deviance, and the genotypes' BLUPs and their errors' covariance."""
    seen = ~np.isnan(Y)

    def indicators(codes):
        return np.eye(codes.max() + 1)[codes.astype(int)][seen]

    x, zs = (
        linalg.orth(np.hstack(list(map(indicators, fixed)))),
        list(map(indicators, random.values())),
    )
    v = sum(s * z @ z.T for s, z in zip(variances, zs, strict=True)) + np.diag(noise[seen])
    inverse = np.linalg.inv(v)
    information = x.T @ inverse @ x
    p = inverse - inverse @ x @ np.linalg.solve(information, x.T @ inverse)
    deviance = np.linalg.slogdet(v)[1] + np.linalg.slogdet(information)[1] + Y[seen] @ p @ Y[seen]
    g = variances[0] * zs[0].T
    return deviance, g @ p @ Y[seen], variances[0] * np.eye(8) - g @ p @ g.T


@pytest.mark.parametrize("way", [lambda f: f, jax.jit], ids=["numpy", "jax"])
@pytest.mark.parametrize(
    ("known", "residual", "fixed", "random"),
    [
        (0, None, [PLACE], RANDOM),
        (0.2 / WEIGHTS[::-1], PLACE // 2, [PLACE, GENOTYPE < 2], RANDOM),
        (0, None, [PLACE], {"g": GENOTYPE}),
        (0, None, [PLACE], RANDOM | {"half": GENOTYPE * 2 + (PLACE > GENOTYPE)}),
    ],
    ids=["plain", "known errors and groups", "no first stage", "groups of several sizes"],
)
def test_against_the_dense_likelihood(way, known, residual, fixed, random, monkeypatch):
    monkeypatch.setattr(design, "_ONE_STACK", 1)
    count, groups = len(random), 0 * PLACE if residual is None else residual

    def textbook(v):
        return dense(v[:count], known + v[count:][groups] / WEIGHTS, fixed, random)

    start = np.ones(count + groups.max() + 1)
    bounds, precise = [(1e-9, None)] * len(start), {"ftol": 1e-15, "gtol": 1e-9}
    best = optimize.minimize(
        lambda v: textbook(v)[0], start, jac="3-point", bounds=bounds, options=precise
    ).x
    layout = jaxge.mixed_design(dict(zip("ec", fixed, strict=False)), random, residual=residual)
    given = {"weights": WEIGHTS, "known_variances": known + 0 * WEIGHTS, "errors_of": "g"}
    fitted = way(lambda y: jaxge.reml(y, layout, **given))(Y)
    assert (fitted.status, fitted.df) == (Status.CONVERGED, 57 - len(fixed))
    found = np.hstack([*map(fitted.variances.get, random), fitted.residual_variance])
    assert_allclose(found, best, 1e-4, 1e-8)
    _, blups, errors = textbook(best)
    assert_allclose(
        [fitted.effects["g"], fitted.error_variances], [blups, np.diag(errors)], atol=1e-4
    )
    assert_allclose(fitted.difference_variance, 2 * (np.trace(errors) - errors.sum() / 8) / 7, 1e-4)


def test_the_posterior_takes_fixed_groups_of_genotypes():
    seen, variances = ~np.isnan(Y), {"ge": 0.7, "r": 0.4}
    fixed = {"e": PLACE[seen], "check": (GENOTYPE < 2)[seen]}
    others = {name: (RANDOM[name][seen], variance) for name, variance in variances.items()}
    evidence = posterior.Evidence.of(Y[seen], 1 / WEIGHTS[seen], GENOTYPE[seen], fixed, others)
    found = posterior.posterior(evidence, posterior.PriorMeans.none(8), None, 3.0, 0.0)

    def textbook(genetic):
        return dense([genetic, *variances.values()], 1 / WEIGHTS, (PLACE, GENOTYPE < 2))

    assert_allclose(found.values, textbook(3.0)[1], atol=1e-9)
    assert_allclose(
        found.shared @ found.shared.T + np.diag(found.own**2), textbook(3.0)[2], atol=1e-9
    )
    best = optimize.minimize_scalar(lambda v: textbook(v)[0], bounds=(0, 50)).x
    again = posterior.genetic_variance(evidence, posterior.PriorMeans.none(8), None, 1.0)
    assert_allclose(again[0], best, 1e-4)


def test_a_plain_call_compiles_nothing_and_a_stack_of_designs_maps():
    orders = np.array([np.arange(64), np.random.default_rng(1).permutation(64)])
    stack = jaxge.mixed_design(
        {"e": PLACE[orders]},
        {"g": GENOTYPE[orders] // [[1], [2]], "r": RANDOM["r"][orders]},
        padded=True,
    )
    with compilations() as compiled:
        alone = [
            jaxge.reml(Y, jaxge.mixed_design({"e": PLACE}, {"g": GENOTYPE // k, "r": RANDOM["r"]}))
            for k in (1, 2)
        ]
    assert not compiled
    mapped = jax.vmap(jaxge.reml)(Y[orders].astype(np.float32), stack)
    assert mapped.residual_variance.dtype == np.float32
    assert_allclose(mapped.variances["g"], [each.variances["g"] for each in alone], 5e-3)


def test_without_any_error_the_variance_is_the_effects_own():
    fitted = jaxge.reml(PLACE + GENOTYPE**2.0, jaxge.mixed_design({"e": PLACE}, {"g": GENOTYPE}))
    assert (fitted.residual_variance, fitted.status) == (0, Status.CONVERGED)
    assert_allclose(fitted.variances["g"], np.var(np.arange(8) ** 2, ddof=1), 1e-4)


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


def test_means_of_groups_that_share_nothing_are_not_estimated():
    y, lines = [1.0, 2, 3, 5, 11, 12, 14, 18], [0, 0, 1, 1, 2, 2, 3, 3]
    design = jaxge.mixed_design({"line": lines, "site": [0, 1, 0, 1, 2, 3, 2, 3]}, {})
    fit = jaxge.reml(y, design, errors_of="line")
    assert np.isnan(fit.effects["line"]).all()
    assert fit.status == jaxge.Status.NOT_ESTIMABLE
