import functools
import hashlib
import http.server
import threading

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.utils.estimator_checks import check_estimator

import jaxge
from jaxge import TrialError, TrialWarning
from jaxge.datasets import sources
from jaxge.methods import catalogue
from jaxge.sklearn import TrialImputer
from tests.support import FIXTURES, mask, real, table


def trial(name):
    return jaxge.read_trial(FIXTURES / "inputs" / f"{name}.csv")


def test_a_disconnected_trial_is_refused_with_its_groups():
    with pytest.raises(
        TrialError,
        match=r"'007', '1E5' in environments 'São João'.*other is genotypes 'NA'.*'2019', 'Peña'",
    ):
        trial("disconnected").impute()


def test_an_empty_environment_stays_empty():
    with pytest.warns(TrialWarning, match="stay empty: 'Loc_3'"):
        frame = trial("empty_environment").impute("additive").to_frame()
    assert frame.isna().sum().tolist() == [0, 0, 8, 0, 0]


@pytest.mark.parametrize("method", catalogue.METHODS)
def test_a_constant_environment_gives_finite_results(method):
    with pytest.warns(TrialWarning) as caught:
        result = trial("constant_environment").impute(method)
    assert "Ijuí" in str(caught[0].message)
    assert np.isfinite(result.completed).all()


def test_a_genotype_seen_once_is_named_and_lowers_the_rank():
    with pytest.warns(TrialWarning):
        result = trial("genotype_seen_once").impute(jaxge.em_ammi)
    assert "weakly supported: '007'" in result.warnings[0]
    assert "lowered its rank to 0, because of too few values for '007'" in result.warnings[1]


def test_the_transformer_keeps_scikit_learns_rules():
    check_estimator(TrialImputer(), on_skip=None)


def test_the_transformer_imputes_new_genotypes_from_what_it_learned():
    rng = np.random.default_rng(0)
    whole = pd.DataFrame(
        rng.normal(size=(60, 1)) * [1, -2, 3] + [5, 6, 7] + 0.1 * rng.normal(size=(60, 3)),
        columns=list("abc"),
    )
    holed = whole.mask(np.arange(180).reshape(60, 3) % 11 == 0)
    imputer = TrialImputer().set_output(transform="pandas").fit(holed[:40])
    completed = imputer.transform(holed)
    assert list(completed.columns) == list("abc")
    assert_allclose(completed[:40], jaxge.impute(holed[:40].to_numpy()).completed)
    assert_allclose(completed[40:], whole[40:], atol=0.5)


def test_the_correlations_between_environments_are_the_fitted_models():
    x = np.where(mask(), table(), np.nan)
    trial = jaxge.Trial(x, list("abcdefghi"), list("VWXYZ"))
    found = trial.impute(bounds=(-np.inf, np.inf)).correlations
    assert list(found.index) == list(found.columns) == list("VWXYZ")
    assert_allclose(found, jaxge.fit(x).environment_correlations, atol=1e-9)
    assert trial.impute("additive").correlations is None


def test_only_the_default_method_predicts_new_genotypes():
    x = np.where(mask(), table(), np.nan)
    imputer = TrialImputer("additive").fit(x)
    assert_allclose(imputer.transform(x), jaxge.additive(x).completed)
    with pytest.raises(ValueError, match="only the default method"):
        imputer.transform(x + 1)


def test_every_data_set_has_its_documented_size():
    sizes = [
        (20, 7),
        (18, 9),
        (6, 18),
        (58, 8),
        (9, 20),
        (18, 25),
        (55, 9),
        (7, 55),
        (20, 10),
        (10, 15),
        (18, 6),
        (152, 16),
        (5, 26),
        (10, 17),
        (80, 34),
        (847, 107),
    ]
    assert [real(name).values.shape for name in jaxge.datasets.names()] == sizes


def test_download_from_a_loopback_server(tmp_path, monkeypatch):
    text = b"gen\tenv\tyield\na\tN\t1\na\tS\t2\nb\tN\t3\nb\tS\t4\n"
    for name in ("good", "altered"):
        (tmp_path / f"{name}.txt").write_bytes(text + b"\n" * (name == "altered"))
        monkeypatch.setitem(
            sources.SOURCES,
            name,
            sources.Source(("env",), "yield", "invented", hashlib.sha256(text).hexdigest()),
        )
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        monkeypatch.setattr(sources, "BASE_URL", f"http://127.0.0.1:{server.server_port}/")
        monkeypatch.setattr("pooch.os_cache", lambda _: tmp_path / "cache")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.delenv("JAXGE_DATA", raising=False)
        try:
            jaxge.datasets.load("good")
            with pytest.raises(TrialError, match="SHA256"):
                jaxge.datasets.load("altered")
        finally:
            server.shutdown()
    assert_array_equal(jaxge.datasets.load("good").values, [[1, 2], [3, 4]])
    monkeypatch.setenv("JAXGE_DATA", str(tmp_path))
    with pytest.raises(TrialError, match="SHA-256 differs"):
        jaxge.datasets.load("altered")


@pytest.mark.parametrize("method", ["additive", "impute"])
def test_a_failed_trial_keeps_its_constant_and_bends_nothing(method):
    x = np.where(mask(), table(), np.nan)
    dry = np.where(np.arange(len(x)) == 1, np.nan, 0)
    whole = jaxge.Trial(np.column_stack([dry, x]), "ABCDEFGHI", ["Dry", *"VWXYZ"])
    with pytest.warns(jaxge.TrialWarning, match="failed trial.* in: 'Dry'"):
        imputation = whole.impute(method)
    assert_array_equal(imputation.completed[:, 0], 0)
    assert_array_equal(
        imputation.completed[:, 1:], jaxge.Trial(x, "ABCDEFGHI", "VWXYZ").impute(method).completed
    )
