import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxge
from tests.reference import methods as reference
from tests.support import mask, masks, real, table

X, MASKS = table(), masks()


@pytest.mark.parametrize(
    ("name", "options"), [("em_ammi", {"rank": 1}), ("soft_impute", {"penalty": 1.0})]
)
def test_fewer_sweeps_reach_the_references_fixed_point(name, options):
    stop = {"rtol": 1e-10, "max_iter": 5000}
    found = jaxge.impute_batch(getattr(jaxge, name), X, MASKS, accelerate=True, **options, **stop)
    plain = [getattr(reference, name)(X, own, **options, **stop) for own in MASKS]
    settled = [k for k, run in enumerate(plain) if run.converged]
    assert len(settled) > 15
    assert np.asarray(found.converged)[settled].all()
    assert_allclose(found.completed[np.array(settled)], [plain[k].completed for k in settled], 1e-6)
    assert np.asarray(found.iterations)[settled].sum() < 0.6 * sum(
        plain[k].iterations for k in settled
    )


def test_the_gradient_is_the_same():
    def gradient(**options):
        return jax.grad(lambda x: jaxge.em_sreg(x, mask(), rtol=1e-11, **options)[0].std())(X)

    assert_allclose(gradient(accelerate=True), gradient(), atol=1e-7)


def test_a_run_without_a_fixed_point_comes_back_no_wilder():
    x = real("eucalyptus").values
    stack = jaxge.masks.draw(jax.random.key(0), x, rate=0.2, count=60, estimable=True)
    plain, fast = (
        jaxge.impute_batch(jaxge.em_ammi, x, stack, rank=1, max_iter=500, accelerate=flag)
        for flag in (False, True)
    )
    lost = np.asarray(~fast.converged)
    reach = [np.abs(run.completed - x.mean()).max((1, 2))[lost] for run in (fast, plain)]
    assert 3 < lost.sum() < (~plain.converged).sum()
    assert (reach[0] <= 1.05 * reach[1]).all()


@pytest.mark.parametrize(
    ("method", "options"),
    [(jaxge.em_svd, {"sweeps": 3}), (jaxge.gabriel, {"stop": "published"}), (jaxge.biplot, {})],
)
def test_it_is_refused_where_the_path_is_the_answer(method, options):
    with pytest.raises(ValueError, match="accelerate changes the path"):
        method(X, mask(), accelerate=True, **options)


def test_by_default_a_drifting_run_ends_about_where_the_papers_steps_do():
    x = real("eucalyptus").values
    stack = jaxge.masks.draw(jax.random.key(0), x, rate=0.2, count=60, estimable=True)
    plain, fast = (
        jaxge.impute_batch(jaxge.em_ammi, x, stack, rank=1, max_iter=500, accelerate=flag)
        for flag in (False, None)
    )
    lost = np.asarray(~fast.converged & ~plain.converged)
    reach = [np.abs(run.completed - x.mean()).max((1, 2))[lost] for run in (fast, plain)]
    assert lost.sum() > 20
    assert fast.converged.sum() >= plain.converged.sum()
    assert (fast.iterations[lost] == 500).all()
    assert abs(np.median(reach[0] / reach[1]) - 1) < 0.03


def test_without_it_the_sweeps_are_the_papers():
    found = jaxge.impute_batch(jaxge.em_sreg, X, MASKS, accelerate=False)
    expected = [reference.em_sreg(X, own) for own in MASKS]
    assert found.iterations.tolist() == [run.iterations for run in expected]


@pytest.mark.parametrize("ratio", [0.98, -0.98])
def test_a_users_step_is_hastened_whether_it_creeps_or_swings(ratio):
    method = jaxge.iterative(lambda y, observed, ratio: 11 + ratio * (y - 11))
    plain, fast = (
        jaxge.impute_batch(method, X, MASKS, ratio=ratio, accelerate=flag) for flag in (False, None)
    )
    assert_allclose(fast.completed[~MASKS], 11, atol=1e-4)
    assert fast.converged.all()
    assert fast.iterations.sum() < 0.5 * plain.iterations.sum()


def test_testing_the_stop_less_often_changes_no_answer():
    runs = []
    for backend in ("cpu", "gpu"):
        with jaxge.tuned(jaxge.Tuning.for_backend(backend), lanes=8):
            runs.append(jaxge.impute_batch(jaxge.em_sreg, X, MASKS))
    assert runs[0].iterations.tolist() == runs[1].iterations.tolist()
    assert_allclose(runs[0].completed, runs[1].completed, atol=1e-12)
