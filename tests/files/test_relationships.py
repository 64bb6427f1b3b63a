"""Pedigrees, kinships and markers in their own formats, against matrices computed with NumPy."""

import gzip
import io
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxge
from jaxge import TrialError
from tests.support import FIXTURES

KNOWLEDGE, MORE = FIXTURES / "inputs/knowledge", FIXTURES / "inputs/more_layouts"
FOUR = jaxge.Trial(np.eye(4), "PQRS", "WXYZ")


def related(trial=FOUR, **source):
    """The matrix, and the warnings as one text."""
    source = {k: io.StringIO(v) if isinstance(v, str) else v for k, v in source.items()}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jaxge.TrialWarning)
        return trial.relationships(**source), " ".join(str(each.message) for each in caught)


@pytest.mark.parametrize(
    ("kind", "name", "right", "said"),
    [
        ("pedigree", "ped_ancestors_first.csv", "A", ""),
        ("pedigree", "ped_names_only.csv", "A", ""),
        ("pedigree", "ped_unknown_code.csv", "A", ""),
        ("pedigree", "ped_parent_spelling.csv", "A_numbered", ""),
        ("kinship", "kinship.rds", "A", ""),
        ("markers", "markers_letters.csv", "G", ""),
        ("markers", "markers.hmp.txt", "G", ""),
        ("markers", "markers_extra_column.raw", "G", ""),
        ("markers", "markers.rds", "G", ""),
        ("markers", "markers_phased.csv", "G", ""),
        ("markers", "multiallelic.vcf", "G", ""),
        ("markers", "markers_missing_code.csv", "G_missing", "9 was taken for a missing call"),
        ("markers", "markers_zero_call.csv", "G_missing", ""),
        ("markers", "mixed_ploidy.vcf", "G_ploidy", "mixed ploidy"),
    ],
)
def test_each_format_gives_the_right_matrix(kind, name, right, said):
    trial = jaxge.read_trial(KNOWLEDGE / f"trial{'_numbered' * ('numbered' in right)}.csv")
    matrix, text = related(trial, **{kind: KNOWLEDGE / name})
    assert list(matrix.index) == list(matrix.columns) == list(trial.genotypes)
    assert_allclose(matrix, pd.read_csv(KNOWLEDGE / f"right_{right}.csv", index_col=0), atol=1e-5)
    assert said in text if said else not text


def test_the_same_markers_and_parents_in_other_forms():
    trial = jaxge.read_trial(MORE / "side-trial.csv")
    dosages = pd.read_csv(MORE / "markers-other-case.csv", index_col=0)
    centred, p = (dosages - dosages.mean()).to_numpy(), dosages.mean() / 2
    for name in ("markers-other-case.csv", "markers-matrix.rds", "plink.raw", "dart.csv"):
        expected = centred @ centred.T / (2 * p @ (1 - p))
        assert_allclose(related(trial, markers=MORE / name)[0], expected, atol=1e-9)
    for name in ("extra-column.txt", "row-names.csv", "purdy.csv"):
        matrix, _ = related(trial, pedigree=MORE / f"pedigree-{name}")
        assert list(matrix.iloc[0, :5]) == [1, 0.5, 0.25, 0.25, 0]
    expected = pd.read_csv(MORE / "kinship-no-header.csv", header=None, index_col=0)
    for name in ("kinship-no-header.csv", "kinship-matrix.rds"):
        assert_allclose(related(trial, kinship=MORE / name)[0], expected, atol=1e-3)


@pytest.mark.parametrize(
    "text",
    [
        "name,pedigree\nP,A/B\nQ,A/B//C\nR,A*2/B\nS,C/3*A\n",
        "P,A x B\nQ,(A x B) x C\nR,A x (A x B)\nS,A x (A x (A x C))\n",
    ],
)
def test_crosses_within_crosses(text):
    shares = np.array([[4, 4, 0], [2, 2, 4], [6, 2, 0], [7, 0, 1]]) / 8
    matrix = related(pedigree=text)[0].to_numpy()
    # A line and its sibling's offspring share only what they have from the founders.
    assert_allclose(matrix[0, 1:], (shares @ shares.T)[0, 1:])
    assert_allclose(np.diag(matrix), [1, 1, 1.25, 1.375])


@pytest.mark.parametrize(
    "text",
    [
        "Our crosses of 2020\n\nyear,male,female,line\n1,A,B,P\n1,A,B,Q\n1,A,-9,R\n1,?,unk,S\n",
        "f1 P A B 0 -9\nf1 Q A B 0 -9\nf2 R A 0 0 -9\nf3 S 0 0 0 -9\n",
        "A,,\nB,,\nP,A,B\nQ,A,B\nR,A,\nS,,\n",
    ],
)
def test_the_columns_of_a_pedigree_are_found(text):
    assert list(related(pedigree=text)[0].loc["P"]) == [1, 0.5, 0.25, 0]


def test_dart_in_one_row_has_its_heterozygote_at_two():
    text = "AlleleID,SNP,CallRate,P,Q,R,S\n1|F|0,A>G,1,0,1,2,0\n2|F|0,C>T,0.8,1,2,-,0\n"
    assert_allclose(related(markers=text)[0], jaxge.kinship([[0, 2], [2, 1], [1, np.nan], [0, 0]]))


def test_alleles_numbered_as_11_12_and_22():
    dosages = pd.DataFrame([[0, 2, 1], [1, 1, 0], [2, 0, 0], [np.nan, 0, 2]], list("PQRS"))
    calls = dosages.replace({0: 11, 1: 12, 2: 22}).fillna(0).astype(int)
    calls.iloc[1, 1] = 21
    assert_allclose(related(markers=calls)[0], jaxge.kinship(dosages.to_numpy()))


def test_records_that_fail_a_filter_are_left_out(tmp_path):
    lines = (KNOWLEDGE / "multiallelic.vcf").read_text().splitlines(keepends=True)
    (tmp_path / "short.vcf").write_text("".join(lines[:-1]))
    (tmp_path / "failed.vcf").write_text("".join([*lines[:-1], lines[-1].replace("PASS", "q10")]))
    trial = jaxge.read_trial(KNOWLEDGE / "trial.csv")
    short, failed = (related(trial, markers=tmp_path / f"{k}.vcf") for k in ("short", "failed"))
    assert_allclose(failed[0], short[0])
    assert "1 record that failed a FILTER" in failed[1]


def test_a_vcf_may_be_compressed_and_its_damage_is_named(tmp_path):
    head = "##fileformat=VCFv4.2\r\n#CHROM POS ID REF ALT QUAL FILTER INFO FORMAT P Q R S\r\n"
    text = (
        head + "1 5 . A G . . . GT:DP 0/0:7 0|1:3 1/1:9 ./.:0\r\n1 9 . C T . . . GT 1/1 0/1 0/0 0/0"
    )

    def read(text, end=None):
        (tmp_path / "a.vcf.gz").write_bytes(gzip.compress(text.replace(" ", "\t").encode())[:end])
        return related(markers=tmp_path / "a.vcf.gz")[0]

    assert_allclose(read(text), jaxge.kinship([[0, 2], [1, 1], [2, 0], [np.nan, 0]]))
    for damaged, end, cause in (
        (text[:-4], None, "line 4 has 12 fields"),
        (text.replace("0|1", "0|2"), None, "line 3 has the call"),
        (text, -10, "cannot be read as VCF"),
    ):
        with pytest.raises(jaxge.TrialError, match=cause):
            read(damaged, end)


def test_what_is_ambiguous_is_said():
    dosages = pd.DataFrame([[0, 2, 1], [2, 0, 1], [1, 2, 0], [0, 0, 2]], list("PQRS"), list("abc"))
    matrix, said = related(markers=dosages.assign(height=[81.5, 90.1, 77.2, 85.3]).to_csv())
    assert_allclose(matrix, jaxge.kinship(dosages.values))
    assert "no markers: 'height'" in said
    assert (
        "'xx' was taken as a parent" in related(pedigree="".join(f"{g},xx,xx\n" for g in "PQRS"))[1]
    )
    assert "differ only in case" in related(pedigree="P,Mum,0\nQ,MUM,0\nR,0,0\nS,0,0\n")[1]


@pytest.mark.parametrize(
    ("source", "words"),
    [
        ({"kinship": "P,P,1\nQ,Q,1\nP,Q,0.5\nQ,P,0.25\n"}, "'P' and 'Q' is given twice"),
        ({"kinship": "P,Q,0.5\nR,S,0.25\n"}, "each genotype with itself"),
        ({"pedigree": "P,A/B/C\nQ,A/B\n"}, "which cross came last"),
    ],
)
def test_what_is_contradictory_is_refused(source, words):
    with pytest.raises(TrialError, match=words):
        related(**source)


@pytest.mark.parametrize(
    "text",
    [
        "id,sire,dam\n1,,\n2,,\n3,1.0,2.0\n4,1.0,2.0\n5,3.0,4.0\n",
        ",id,sire,dam\n1,3,1,2\n2,4,1,2\n3,5,3,4\n",
        "id,sire,dam,name\n11,0,0,1\n12,0,0,2\n13,11,12,3\n14,11,12,4\n15,13,14,5\n",
        "name,female_id,female,male_id,male\n3,71,1,72,2\n4,71,1,72,2\n5,73,3,74,4\n",
    ],
)
def test_numbered_pedigrees_keep_their_generations(text):
    matrix, _ = related(jaxge.Trial(np.eye(3), "345", "XYZ"), pedigree=text)
    assert list(matrix.loc["5"]) == [0.75, 0.75, 1.25]
