import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxge
from tests.support import compilations, mask, table


def trial(shape):
    labels = (list(map(str, range(side))) for side in shape)
    return jaxge.Trial(np.where(mask(shape), table(shape), np.nan), *labels)


@pytest.mark.parametrize("name", ["impute", "em_svd"])
def test_a_new_shape_compiles_nothing_and_has_its_own_result(name):
    trial((20, 7)).impute(name)
    with compilations() as compiled:
        imputation = trial((9, 5)).impute(name)
    assert not compiled
    assert_allclose(imputation.completed, getattr(jaxge, name)(table(), mask()).completed, 1e-9)


def test_the_defaults_draws_share_a_program_between_shapes():
    trial((20, 7)).impute(draws=5)
    with compilations() as compiled:
        trial((9, 5)).impute(draws=5)
    assert not compiled


def test_draws_and_folds_are_those_of_the_table_alone():
    small, key = trial((9, 5)), jax.random.key(3)
    assert_allclose(
        small.impute(draws=5, seed=3).draws, jaxge.multiple_impute(key, small.values, draws=5).draws
    )
    stack, sizes = jaxge.pad_tables([small.values], (12, 8))
    padded = jaxge.cross_validate(jaxge.additive, stack[0], folds=3, key=key, sizes=sizes[0])
    alone = jaxge.cross_validate(jaxge.additive, small.values, folds=3, key=key)
    assert_allclose(padded.predicted[:9, :5], alone.predicted)
