"""Each fast sweep, held to its method's step."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxge
from jaxge.core import loop
from tests.support import masks, table

SAME_PATH = {
    "em_svd": (jaxge.em_svd, {"rank": 2}),
    "gabriel": (jaxge.gabriel, {}),
    "gabriel_again": (jaxge.gabriel, {"restandardise": True, "rule": "crit1", "penalty": 0.2}),
    "gabriel_decomposed": (jaxge.gabriel, {"decomposition": jaxge.regsvd, "rank": 2}),
    "soft_impute": (jaxge.soft_impute, {}),
    "dfmi": (jaxge.dfmi, {}),
}


def with_and_without(monkeypatch, method, **options):
    """A batch by the fast sweep, and by the step alone."""
    taken, fastest = [], loop._shortcut
    runs = []
    for choose in (lambda *given: taken.append(fastest(*given)) or taken[-1], lambda *_: None):
        monkeypatch.setattr(loop, "_shortcut", choose)
        jax.clear_caches()
        runs.append(jax.vmap(lambda m: method(table(), m, **options))(masks(count=16)))
    jax.clear_caches()
    assert any(taken)
    return runs


@pytest.mark.parametrize("case", SAME_PATH)
def test_a_shortcut_takes_the_same_sweeps(monkeypatch, case):
    method, options = SAME_PATH[case]
    fast, plain = with_and_without(monkeypatch, method, sweeps=4, **options)
    assert_allclose(fast.completed, plain.completed, atol=1e-9)


def test_power_steps_reach_the_same_fixed_point(monkeypatch):
    fast, plain = with_and_without(monkeypatch, jaxge.em_svd, rtol=1e-12)
    assert_array_equal(fast.status, np.zeros(16))
    assert_allclose(fast.completed, plain.completed, atol=1e-9)
