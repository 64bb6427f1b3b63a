import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxge
from jaxge import TrialError, TrialWarning
from jaxge.posing.knowledge import pose
from tests.support import families, mask, table

DOSAGES, X = families()
LABELS = [f"{k:03}" for k in range(40)]
X[::5] = np.nan
TRIAL = jaxge.Trial(X, LABELS, "WXYZ")
MARKERS = pd.DataFrame(DOSAGES.astype(int), pd.Index(LABELS, name="line")).add_prefix("m")
KINSHIP = np.asarray(jaxge.kinship(DOSAGES))
SQUARE = pd.DataFrame(KINSHIP, LABELS, LABELS)


def known(trial=TRIAL, **options):
    texts = {k: io.StringIO(v) for k, v in options.items() if isinstance(v, str) and "\n" in v}
    return pose(trial, "impute", options | texts)


@pytest.mark.parametrize(
    "options",
    [
        {"markers": MARKERS[::-1]},
        {"markers": MARKERS.reset_index()},
        {"markers": MARKERS.reset_index().to_csv()},
        {"markers": MARKERS.assign(id=LABELS).to_csv(index=False)},
        {"markers": (MARKERS / 1)[::-1].to_csv(sep=";", decimal=",")},
        {"markers": MARKERS.T.assign(chrom="1A", pos=range(60)).to_csv()},
        {"markers": MARKERS.map({0: "A/A", 2: "G/G"}.get).to_csv()},
        {"markers": MARKERS.map({0: "A", 2: "B"}.get).to_csv()},
        {"kinship": SQUARE[::-1].to_csv()},
        {"kinship": SQUARE.to_csv(sep=" ", index_label=False)},
        {"kinship": SQUARE.where(np.tri(40, dtype=bool)).stack().dropna().to_csv()},
    ],
)
def test_relationships_are_matched_by_label_in_any_form(options):
    posed = known(**options)
    assert_allclose(posed.problem.kinship, KINSHIP, atol=1e-9)
    assert not posed.warnings


def test_vcf_of_any_ploidy(tmp_path):
    calls = (MARKERS * 2).T.map({0: "0/0/0/0", 4: "2|2|2|2"}.get)
    calls.iloc[0, :2] = "./././.", "0/2/0/0"
    head = "#CHROM POS ID REF ALT QUAL FILTER INFO FORMAT".split() + LABELS  # noqa: SIM905
    rows = [
        ["1", str(k + 1), *".ACG"[:2], "C,G", *"...", "GT", *marker_calls]
        for k, marker_calls in enumerate(calls.values)
    ]
    path = tmp_path / "calls.vcf"
    meta = "##fileformat=VCFv4.2\n##contig=<ID=1>\n"
    meta += '##FORMAT=<ID=GT,Number=1,Type=String,Description="">\n'
    path.write_text(meta + "".join("\t".join(row) + "\n" for row in [head, *rows]))
    expected = 2 * DOSAGES
    expected[:2, 0] = np.nan, 1
    assert_allclose(known(markers=path).problem.kinship, jaxge.kinship(expected), atol=1e-6)
    path.write_text("no table")
    with pytest.raises(TrialError, match="before any #CHROM line"):
        known(markers=path)


@pytest.mark.parametrize("header", ["id,sire,dam\n", ""])
def test_a_pedigree_gives_the_textbook_relationships(header):
    # Half sibs 4 and 3 make 5, which is then crossed with its own grandparent.
    trial = jaxge.Trial(table((4, 3)), "3456", "XYZ")
    posed = known(trial, pedigree=header + "6,5,2\n3,1,2\n4,1,NA\n5,4,3\n")
    expected = [[16, 4, 10, 9], [4, 16, 10, 5], [10, 10, 18, 11], [9, 5, 11, 18]]
    assert_allclose(16 * posed.problem.kinship, expected)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"pedigree": "001,002,0\n002,001,0\n"}, "its own ancestor"),
        ({"pedigree": "001,002,0\n001,003,0\n"}, "twice, with other parents"),
        ({"markers": MARKERS.rename(index="x{}".format)}, "no label matches"),
        ({"markers": pd.concat([MARKERS, MARKERS[:1]])}, "'000' is there twice"),
        ({"markers": MARKERS.replace(0, -7)}, "from -7 to 2"),
        ({"markers": "g,a,b\n001,1,2\n002,0,oops\n"}, "'002' at 'b': 'oops' is not a number"),
        ({"kinship": MARKERS}, "neither a square matrix"),
        ({"kinship": SQUARE * np.tri(40)}, r"not symmetric: \['0"),
        ({"bounds": ({"V": 0}, None)}, "a limit for 'V'"),
    ],
)
def test_what_cannot_be_used_is_named(options, words):
    with pytest.raises(TrialError, match=words):
        known(**options)


def test_unmatched_labels_are_listed_and_untested_genotypes_predicted():
    markers = MARKERS.rename(index={"001": "extra"})
    posed = known(markers=markers)
    assert ["'001'" in posed.warnings[0], "'extra'" in posed.warnings[1]] == [True, True]
    assert np.count_nonzero(posed.problem.kinship[1]) == 1
    tested = TRIAL.subset(TRIAL.observed.any(1), np.ones(4, bool))
    with pytest.warns(TrialWarning, match="relatives alone"):
        added = tested.impute(markers=MARKERS, predict_untested=True)
    expected = jaxge.impute(X, kinship=KINSHIP).completed
    assert_allclose(added.to_frame().loc[LABELS], expected, atol=0.15 * np.nanstd(X))
    with pytest.raises(ValueError, match="needs the default method"):
        TRIAL.impute("gabriel", markers=MARKERS)


def test_locations_years_and_covariates_become_kernels():
    trial = jaxge.Trial(X, LABELS, "WXYZ", locations="AABB", years="1212")
    assert_array_equal(known(trial).problem.environment_kernel[:, 0], [[1, 1, 0, 0], [1, 0, 1, 0]])
    assert not known(trial, environment_kernel=None).problem.has_kernels
    by_location = known(trial, covariates="site,rain,soil,same\nB,300,clay,1\nA,500,sand,1\n")
    assert_allclose(by_location.problem.environment_kernel[0, 0], [1, 1, -1, -1])


def test_limits_come_from_the_file_and_from_the_options():
    frame = pd.DataFrame(np.where(mask(), table(), np.nan), list("ABCDEFGHI"), list("VWXYZ"))
    written = frame.astype(object)
    written.iloc[0] = "<5"
    trial = jaxge.read_trial(io.StringIO(written.to_csv(index_label="genotype")))
    with pytest.warns(TrialWarning, match="known only from their limits are: 'A'"):
        imputation = trial.impute(holes="lowest", bounds=({"V": 4.9, None: 0}, None), draws=3)
    assert 4.9 <= imputation.draws[:, 0, 0].min() <= imputation.draws[:, 0].max() <= 5
    assert (trial.observed | (imputation.draws <= np.nanmin(trial.values, 0))).all()
    with pytest.warns(TrialWarning) as said:
        trial.impute("additive")
    assert "treats 5 censored cells as plainly missing" in str(said[0].message)


def test_weights_that_leave_no_value_are_refused():
    with pytest.raises(ValueError, match="weights are 0 in every observed cell"):
        known(weights=np.zeros(X.shape))
