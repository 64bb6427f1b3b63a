"""The calls of a VCF file, as dosages."""

import os

import numpy as np

from jaxge.files.errors import TrialError, counted
from jaxge.files.related.calls import split_by_allele
from jaxge.files.related.described import Described

# A bound on memory: this many calls take 400 MB as they are read, and 1.6 GB in float64.
MOST_CALLS = 2 * 10**8


def is_vcf(path: str) -> bool:
    """By its name."""
    return path.lower().endswith((".vcf", ".vcf.gz", ".vcf.bgz", ".bcf"))


def read_vcf(path: str) -> tuple[Described, list[str]]:
    """The records that pass their filters, and warnings. Calls are scaled to the top ploidy."""
    try:
        import cyvcf2
    except ImportError:
        raise TrialError("VCF needs an extra: pip install 'jaxge[vcf]'") from None
    # The library would also open a web address.
    if not os.path.isfile(path):
        raise TrialError("there is no such file")
    names: list[str] = []
    columns, widths, ploidies, failed = [], [], set(), 0
    try:
        reader = cyvcf2.VCF(os.path.abspath(path))
        samples = reader.samples
        for variant in reader if samples else ():
            failed += variant.FILTER is not None
            if variant.FILTER is not None or "GT" not in variant.FORMAT:
                continue
            alleles = variant.genotype.array()[:, :-1]
            # -1 is an allele that was not called, and -2 pads a sample of lower ploidy.
            ploidy = np.where((alleles == -1).any(1), np.nan, (alleles >= 0).sum(1))
            ploidies |= set(np.unique(ploidy[ploidy > 0]).tolist())
            copies = (alleles == np.arange(max(alleles.max(), 0) + 1)[:, None, None]).sum(2)
            split = split_by_allele((copies * alleles.shape[1] / ploidy)[..., None])
            columns.append(split.astype(np.float16))
            widths += [alleles.shape[1]] * split.shape[1]
            names += [variant.ID or f"{variant.CHROM}:{variant.POS}"] * split.shape[1]
            if len(names) * len(samples) > MOST_CALLS:
                break
    except Exception as error:  # the library raises this very class for a bad record
        record = len(columns) + failed + 1
        raise TrialError(f"record {record} cannot be read as VCF ({error})") from None
    if len(names) * len(samples) > MOST_CALLS:
        raise TrialError(f"there are more than {MOST_CALLS:,} calls; thin the markers")
    if not ploidies:
        raise TrialError("no record that passes its FILTER has calls of samples, in the field GT")
    calls = np.hstack(columns) * (max(*ploidies, 2) / np.array(widths)).astype(np.float16)
    mixed = f"the calls are of mixed ploidy, so each was scaled to {max(ploidies):g} copies"
    warnings = [f"left out {counted(failed, 'record')} that failed a FILTER"] * bool(failed)
    return Described(list(samples), names, calls), warnings + [mixed] * (len(ploidies) > 1)
