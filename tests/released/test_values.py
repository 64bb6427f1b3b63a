"""The default method's values belong to its revision, by which studies know it.

When they change, raise the revision, and add `python -m tests.released.test_values` to the fixture.
"""

import json

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxge
from jaxge.core.method import about
from tests.support import FIXTURES, WIDE, mask, table

DOSAGES = np.random.default_rng(0).integers(3, size=(9, 30))
CASES = {
    "tall": lambda: jaxge.impute(table(), mask()),
    "wide": lambda: jaxge.impute(table(WIDE), mask(WIDE), years=np.arange(8) // 2),
    "censored": lambda: jaxge.impute(table(), mask(), censored=(None, 9.0)),
    "related": lambda: jaxge.impute(table(), mask(), kinship=jaxge.kinship(DOSAGES) + 0.5),
    "network": lambda: jaxge.learned_shrinkage(table(), mask()),
    "with a network": lambda: jaxge.impute(table(), mask(), params=jaxge.network.shipped()),
}


def in_the_holes(name):
    found = CASES[name]()
    return np.array([found.completed, found.std_error])[:, np.asarray(found.std_error) > 0]


@pytest.mark.parametrize("name", CASES)
def test_the_values_are_those_of_this_revision(name):
    pinned = json.loads((FIXTURES / "impute_values.json").read_text())
    assert_allclose(in_the_holes(name), pinned[str(about(jaxge.impute).revision)][name], 1e-6)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    values = {name: in_the_holes(name).round(9).tolist() for name in CASES}
    print(json.dumps({about(jaxge.impute).revision: values}))
