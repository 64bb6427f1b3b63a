"""Figures printed in the papers, and what the R packages return."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxge
from experiments.printed import EXAMPLE_2
from jaxge import Status
from tests.support import FIXTURES, real

TIGHT = {"rtol": 1e-10, "max_iter": 50_000}
PEERS = {
    "em_ammi_rank0": (jaxge.em_ammi, {"rank": 0}),
    "em_ammi_rank1": (jaxge.em_ammi, TIGHT),
    "em_svd_rank1": (jaxge.em_svd, {}),
    "em_sreg_rank1": (jaxge.em_sreg, TIGHT),
    "biplot": (jaxge.biplot, {}),
    "eigenvector_rank2": (jaxge.eigenvector, {}),
    "gabriel_authors": (
        jaxge.gabriel,
        {"threshold": 0.7, "restandardise": True, "stop": "published"},
    ),
    "regularised_pca_rank2": (jaxge.regularised_pca, {}),
    "soft_impute_penalty1": (jaxge.soft_impute, {"penalty": 1.0}),
}


def in_holes(result):
    return np.asarray(result.completed).T[np.isnan(EXAMPLE_2.T)]


@pytest.mark.parametrize("name", ["eucalyptus", "wheat", "barley_transposed"])
@pytest.mark.parametrize("column", PEERS)
def test_r_packages(name, column):
    frame = real(name.removesuffix("_transposed")).to_frame()
    frame = frame.T if name.endswith("transposed") else frame
    cells = pd.read_csv(FIXTURES / "expected/peers.csv").query("table == @name")
    holes = frame.index.get_indexer(cells["row"]), frame.columns.get_indexer(cells["column"])
    x = frame.to_numpy(copy=True)
    x[holes] = np.nan
    method, options = PEERS[column]
    result = method(x, **options)
    if cells[column].isna().all():
        assert result.status == Status.ITERATION_LIMIT
    else:
        assert_allclose(np.asarray(result.completed)[holes], cells[column], atol=1e-4, rtol=0)


def test_2010_table_3():
    cells = pd.read_csv(FIXTURES / "expected/gabriel_2010_table3.csv")
    holes, x = (cells["row"] - 1, cells["column"] - 1), real("eucalyptus").values.copy()
    x[holes] = np.nan
    assert_allclose(
        np.asarray(jaxge.gabriel(x, rule="crit1").completed)[holes],
        cells["crit1"],
        atol=0.013,
        rtol=0,
    )
    assert_allclose(
        np.asarray(jaxge.gabriel(x, threshold=0.72).completed)[holes],
        cells["eigen"],
        atol=0.005,
        rtol=0,
    )
    flipping = jaxge.gabriel(x)
    assert (flipping.status, flipping.converged) == (Status.CYCLING, False)
    assert np.isfinite(flipping.completed).all()
    assert jaxge.em_ammi(x).status == Status.ITERATION_LIMIT


def test_2013_example_2():
    result = jaxge.em_ammi(EXAMPLE_2, stop="published")
    assert (result.iterations, result.rank, result.converged) == (48, 1, True)
    assert_allclose(result.change, 0.00942, atol=5e-6)
    assert_allclose(result.sums_of_squares, [36.909, 0, 0], atol=5e-4)
    assert_allclose(in_holes(result), [4.045, 12.627, 1.069, 5.067, 3.373], atol=5e-4)
    assert_allclose(
        in_holes(jaxge.em_ammi(EXAMPLE_2)), [4.043, 12.763, 1.078, 5.060, 3.367], atol=5e-4
    )


def test_2013_step_factor_and_starting_values():
    # The paper counts from 1: its 20 and 9 iterations are 19 and 8 sweeps.
    first = jaxge.em_ammi(EXAMPLE_2, stop="published", max_iter=19, step_factor=2.0)
    for initial in (first.completed, in_holes(first)):
        assert jaxge.em_ammi(EXAMPLE_2, stop="published", initial=initial).iterations == 8
    with pytest.raises(ValueError, match="initial has 2 values for 5 holes"):
        jaxge.em_ammi(EXAMPLE_2, initial=[1.0, 2.0])


def test_2013_leave_one_out_and_repeatability():
    errors = jaxge.rmspd(EXAMPLE_2, min_observed=1, stop="published")
    assert_allclose(errors.rmspd * np.sqrt(errors.count), [9.0, 3.1, 6.8], atol=0.05)
    spread = jaxge.repeatability(jax.random.key(0), EXAMPLE_2).spread.max((1, 2))
    assert spread[0] < 1e-4
    assert spread[2] > 0.5
