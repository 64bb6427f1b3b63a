"""The calls of a VCF file, as dosages."""

import functools
from collections.abc import Iterable

import numpy as np
import xopen
from jaxtyping import Float

from jaxge.files.errors import TrialError, counted
from jaxge.files.related.calls import split_by_allele
from jaxge.files.related.described import Described

# A bound on memory: this many calls take 400 MB as they are read, and 1.6 GB in float64.
MOST_CALLS = 2 * 10**8
# CHROM, POS, ID, REF, ALT, QUAL, FILTER, INFO and FORMAT come before the samples.
_FIXED = 9


def is_vcf(path: str) -> bool:
    """By its name."""
    return path.lower().endswith((".vcf", ".vcf.gz", ".vcf.bgz", ".bcf"))


def read_vcf(path: str) -> tuple[Described, list[str]]:
    """The records that pass their filters, and warnings. Calls are scaled to the top ploidy."""
    if path.lower().endswith(".bcf"):
        raise TrialError("BCF is not read; `bcftools view -Oz` turns it into VCF")
    try:
        with xopen.xopen(path, "rt", encoding="utf-8-sig", threads=0) as lines:
            return _read(lines)
    except TrialError:
        raise
    except Exception as error:  # each compression raises its own type
        reason = getattr(error, "strerror", None) or error
        raise TrialError(f"it cannot be read as VCF: {reason}") from None


def _read(lines: Iterable[str]) -> tuple[Described, list[str]]:
    samples: list[str] = []
    names: list[str] = []
    columns, ploidies, failed = [], set(), 0
    for number, line in enumerate(lines, 1):
        if line.startswith("##") or not line.strip():
            continue
        fields = line.rstrip().split("\t")
        if fields[0] == "#CHROM" and not samples:
            samples = fields[_FIXED:]
            continue
        if not samples:
            raise TrialError(f"line {number} comes before any #CHROM line that names samples")
        if len(fields) != _FIXED + len(samples):
            raise TrialError(
                f"line {number} has {counted(len(fields), 'field')}, not {_FIXED + len(samples)}"
            )
        chromosome, position, name, _, others, _, passed, _, keys = fields[:_FIXED]
        failed += passed not in ("PASS", ".")
        # The standard puts GT first, if it is there.
        if passed not in ("PASS", ".") or keys.partition(":")[0] != "GT":
            continue
        try:
            copies = _copies(fields[_FIXED:], others.count(",") + 2)
        except ValueError as error:
            raise TrialError(f"line {number} has the call {error}") from None
        ploidy = copies.sum(0)
        ploidies |= set(np.unique(ploidy[ploidy > 0]).tolist())
        # Kept as multiples of the record's own top ploidy, which float16 holds exactly.
        width = np.fmax.reduce(ploidy, initial=1)
        split = split_by_allele((copies * width / ploidy)[..., None]).astype(np.float16)
        columns.append((split, width))
        names += [f"{chromosome}:{position}" if name == "." else name] * split.shape[1]
        if len(names) * len(samples) > MOST_CALLS:
            raise TrialError(f"there are more than {MOST_CALLS:,} calls; thin the markers")
    if not ploidies:
        raise TrialError("no record that passes its FILTER has calls of samples, in the field GT")
    top = max(*ploidies, 2)
    calls = np.hstack([split * np.float16(top / width) for split, width in columns])
    mixed = f"the calls are of mixed ploidy, so each was scaled to {max(ploidies):g} copies"
    warnings = [f"left out {counted(failed, 'record')} that failed a FILTER"] * bool(failed)
    return Described(samples, names, calls), warnings + [mixed] * (len(ploidies) > 1)


def _copies(entries: list[str], alleles: int) -> Float[np.ndarray, "alleles samples"]:
    """Each sample's copies of each allele. A record has few distinct calls, each read once."""
    distinct: dict[str, int] = {}
    kinds = [distinct.setdefault(entry.partition(":")[0], len(distinct)) for entry in entries]
    return np.array([_counted(call, alleles) for call in distinct])[kinds].T


@functools.lru_cache(4096)
def _counted(call: str, alleles: int) -> Float[np.ndarray, " alleles"]:
    """For a call such as 0/1 or 1|1|0; NaN if any of it is unknown."""
    parts = call.replace("|", "/").removeprefix("/").split("/")
    if "." in parts:
        return np.full(alleles, np.nan)
    if not all(part.isdecimal() and int(part) < alleles for part in parts):
        raise ValueError(f"{call!r}, which names none of its {alleles} alleles")
    return np.bincount(list(map(int, parts)), minlength=alleles).astype(float)
