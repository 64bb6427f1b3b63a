"""Tables of markers, by their formats: plain, HapMap, GAPIT, PLINK's .raw, DArT and VCF."""

import os
import re
from typing import Any

import numpy as np

from jaxge.files import names
from jaxge.files.errors import listed
from jaxge.files.formats import numbers
from jaxge.files.related.described import Described, described
from jaxge.files.related.matching import loose, respellings
from jaxge.files.related.vcf import is_vcf, read_vcf

_PLINK = ["FID", "IID", "PAT", "MAT", "SEX", "PHENOTYPE"]
_OF_MARKERS = re.compile(
    r"alleles?|chr(om(osome)?)?|pos(ition)?|bp|cm|strand|ref|alt|counted|assembly|center|rs|snp"
    r"|(prot|assay|panel)(lsid)?|qccode|(allele|clone)id|markername|(allele|trimmed)sequence\w*|snpposition"
    r"|callrate|oneratio\w*|freq(hom\w+|hets)|(avg)?pic(ref|snp)?|avgcount\w+|repavg|qpmr"
    r"|reproducibility|(avg|stdev)readdepth|(chrom|chrompos|alncnt|alnevalue)\w{4,}"
)
_OF_GENOTYPES = re.compile(
    r"fid|pat|mat|sex|phenotype|family|fam|pop(ulation)?|subpop|group|cluster|year|generation"
)


def marker_table(source: Any, genotypes: tuple[str, ...]) -> tuple[Described, list[str]]:
    """The calls with a row for each genotype, and warnings of what was left out or respelled."""
    if isinstance(source, str | os.PathLike) and is_vcf(os.fspath(source)):
        table, warnings = read_vcf(os.fspath(source))
    else:
        table, warnings = _without_metadata(_by_format(described(source), genotypes), genotypes)
    renamed, said = respellings(genotypes, table.rows)
    return table.renamed(renamed), warnings + said


def _by_format(table: Described, genotypes: tuple[str, ...]) -> Described:
    header = [table.corner.lstrip("#"), *table.columns]
    if header[:6] == _PLINK:
        # With `--recode AD`, each dosage is followed by a flag for the heterozygote.
        additive = [j > 4 and not name.endswith("_HET") for j, name in enumerate(table.columns)]
        return table._replace(rows=table.column(0)).only_columns(additive)
    keys = set(map(names.key, header[:40]))
    if table.starred or ({"alleleid", "cloneid", "repavg"} & keys and "callrate" in keys):
        return _dart(table, snps=bool({"snp", "alleleid", "snpposition"} & keys))
    if loose(table.corner) in set(map(loose, genotypes)):
        table = table.without_header()
    return table.facing(genotypes)


def _dart(table: Described, snps: bool) -> Described:
    """Dosages from a DArT report.

    A SNP in two rows has the presence of each allele. One in a single row has 0 and 1 for the
    homozygotes, and 2 for the heterozygote. SilicoDArT has presence alone.
    """
    samples = [
        j + 1 >= table.starred and not _OF_MARKERS.fullmatch(names.key(name))
        for j, name in enumerate(table.columns)
    ]
    clones = [re.split(r"[|-]", label)[0] for label in table.rows]
    table = table.only_columns(samples)
    scores = table.values()
    if snps and np.nanmax(scores) < 2 and clones[::2] == clones[1::2]:
        reference, other = scores[::2], scores[1::2]
        scores = np.where(reference + other > 0, 1 + other - reference, np.nan)
        table = table._replace(rows=table.rows[1::2])
    else:
        scores = np.where(scores == 2, 1, 2 * scores)
    return table._replace(cells=scores).turned()


def _without_metadata(table: Described, genotypes: tuple[str, ...]) -> tuple[Described, list[str]]:
    """Without the columns of a genetic map, and those that are named as no marker is."""
    of_map = [k not in genotypes and _OF_MARKERS.fullmatch(names.key(k)) for k in table.rows]
    if any(of_map):
        table = table.only(np.flatnonzero([not is_map for is_map in of_map]))
    named = np.array([bool(_OF_GENOTYPES.fullmatch(name.casefold())) for name in table.columns])
    if (
        table.cells.dtype == object
        and numbers.numeric_share(table.cells[:, 10:][:20].ravel()) > 0.9
    ):
        named[:10] |= [numbers.numeric_share(cells) == 0 for cells in table.cells.T[:10]]
    left_out = f"left out, as no markers: {listed(np.array(table.columns)[named])}"
    return table.only_columns(~named), [left_out] * bool(named.any())
