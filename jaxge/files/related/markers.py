"""Marker calls as dosages: from numbers, from letters, or from VCF."""

import os
import re
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxge.files.errors import TrialError, quoted
from jaxge.files.formats import numbers
from jaxge.files.related.matching import Described, described

# A bound on memory: this many calls take 400 MB as they are read, and 1.6 GB in float64.
MOST_CALLS = 2 * 10**8
_NO_CALL = re.compile(r"N+|NC|[-.N?_]([/|:][-.N?_])+")
# The IUPAC codes for two bases, and H for the heterozygote of A and B.
_TWO_ALLELES = {"H": "AB", "R": "AG", "Y": "CT", "S": "CG", "W": "AT", "K": "GT", "M": "AC"}
_MAP_COLUMNS = re.compile(
    r"alleles?|chr(om(osome)?)?|pos(ition)?|bp|cm|strand|ref|alt|assembly#?|center"
    r"|(prot|assay|panel)lsid|qccode",
    re.IGNORECASE,
)


def marker_table(source: Any, genotypes: tuple[str, ...]) -> Described:
    """The marker calls with a row for each genotype, and without the columns of a genetic map."""
    is_path = isinstance(source, str | os.PathLike)
    if is_path and os.fspath(source).lower().endswith((".vcf", ".vcf.gz", ".vcf.bgz", ".bcf")):
        return _vcf(os.fspath(source))
    table = described(source).facing(genotypes)
    of_map = [label not in genotypes and _MAP_COLUMNS.fullmatch(label) for label in table.rows]
    return table.only(np.flatnonzero([not is_map for is_map in of_map])) if any(of_map) else table


def dosages(table: Described) -> Float[np.ndarray, "genotypes markers"]:
    """The calls as numbers. Calls in letters become the copies of each marker's first allele."""
    if table.cells.dtype != object or not numbers.numeric_share(table.cells.ravel()) < 0.5:
        return table.values()
    codes, calls = pd.factorize(table.cells.ravel())
    codes = codes.reshape(table.cells.shape)
    alleles = [_alleles(str(call)) for call in calls]
    for k in [k for k, call_alleles in enumerate(alleles) if call_alleles is None][:1]:
        i, j = np.argwhere(codes == k)[0]
        raise TrialError(
            f"{quoted(table.rows[i])} at {quoted(table.columns[j])}: {quoted(calls[k])} is no "
            "call; write dosages such as 0, 1 and 2, or alleles such as AG or A/G"
        )
    called = np.array([bool(call_alleles) for call_alleles in alleles])[codes]
    counted = codes[called.argmax(0), np.arange(codes.shape[1])]
    copies = [
        [call_alleles.count(first[0]) if call_alleles and first else np.nan for first in alleles]
        for call_alleles in alleles
    ]
    return np.array(copies)[codes, counted]


def _alleles(call: str) -> list[str] | None:
    """The alleles of a call: empty if it is missing, and None if the text is no call."""
    if numbers.is_missing(call) or _NO_CALL.fullmatch(call):
        return []
    if re.fullmatch(r"(\w|[ACGT]+)([/|:](\w|[ACGT]+))+", call):
        return re.split(r"[/|:]", call)
    if re.fullmatch(r"[ABCGTHRYSWKM]", call):
        return list(_TWO_ALLELES.get(call, 2 * call))
    return list(call) if re.fullmatch(r"[ABCGTID]{2,8}", call) else None


def _vcf(path: str) -> Described:
    try:
        import cyvcf2
    except ImportError:
        raise TrialError("VCF needs an extra: pip install 'jaxge[vcf]'") from None
    # The library would also open a web address.
    if not os.path.isfile(path):
        raise TrialError("there is no such file")
    names, rows = [], []
    try:
        reader = cyvcf2.VCF(os.path.abspath(path))
        samples = reader.samples
        for variant in reader if samples else ():
            if "GT" not in variant.FORMAT:
                continue
            alleles = variant.genotype.array()[:, :-1]
            # -1 is an allele that was not called, and -2 pads a sample of lower ploidy.
            dosage = np.where((alleles == -1).any(1), np.nan, (alleles > 0).sum(1))
            names.append(variant.ID or f"{variant.CHROM}:{variant.POS}")
            rows.append(dosage.astype(np.float16))
            if len(rows) * len(samples) > MOST_CALLS:
                break
    except Exception as error:  # the library raises this very class for a bad record
        raise TrialError(f"record {len(rows) + 1} cannot be read as VCF ({error})") from None
    if len(rows) * len(samples) > MOST_CALLS:
        raise TrialError(f"there are more than {MOST_CALLS:,} calls; thin the markers")
    if not rows:
        raise TrialError("no record has calls of samples, in the field GT")
    return Described(list(samples), names, np.stack(rows, 1))
