"""What column headers are commonly called, in the languages of breeders' files."""

import re
import unicodedata

# Earlier groups win over later ones.
GENOTYPE = (
    "genotype genotypes gen geno genname genotypename germplasmname germplasm genotipo genotyp",
    "cultivar variety varietyname hybrid clone accession accessionname entryname linename "
    "designation variedad variedade variete varieta sorte hibrido linhagem g",
    "line entry name genid genotypeid gid treatment trt tratamento",
)
ENVIRONMENT = (
    "environment environments env envname environmentname ambiente "
    "amb environnement umwelt siteyear locyear",
    "location loc site locationname locname locdesc sitename local "
    "localidad localidade lieu ort standort e",
    "trial trialname study studyname experiment ensaio ensayo essai",
)
YEAR = ("year yr season studyyear ano annee jahr safra cycle",)
TRAIT_NAME = ("trait traitname variable observationvariablename parameter",)
TRAIT_VALUE = ("value values valor wert valeur",)
REPLICATE = (
    "rep reps replicate replication repno block blk bloco bloque bloc blocknumber subblock "
    "repeticao repeticion repetition wiederholung wdh",
)
_BOOKKEEPING = (
    "plot plotno plotnumber parcela parcelle row col column range rownumber colnumber obs index id "
    "no nr entryno entrynumber eid unnamed0 x occ se stderr stderror imputed replicates imp "
    "latitude longitude lat lon long",
)


def key(header: str) -> str:
    """Lower case, without accents, spaces or punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKD", header.casefold()))


def matching(headers: list[str], groups: tuple[str, ...]) -> list[int]:
    """The columns named by the first group that names any."""
    keys = [key(header) for header in headers]
    found = ([j for j, name in enumerate(keys) if name in group.split()] for group in groups)
    return next((columns for columns in found if columns), [])


def is_one_of(header: str, *roles: tuple[str, ...]) -> bool:
    """Whether a header is a usual name for any of these roles."""
    return any(matching([header], groups) for groups in roles)


def describes_design(header: str) -> bool:
    """Whether a column says where a value comes from, rather than holding values."""
    roles = (GENOTYPE, ENVIRONMENT, YEAR, REPLICATE, _BOOKKEEPING)
    return not key(header) or key(header).endswith("dbid") or is_one_of(header, *roles)


def is_counter(header: str) -> bool:
    """Whether a column of a wide table numbers its rows or plots."""
    return not key(header) or is_one_of(header, _BOOKKEEPING, GENOTYPE[2:]) or key(header) == "year"


def is_summary(label: str) -> bool:
    """Whether a last row or column summarises the others."""
    pattern = (
        r"(grand|overall|trial|site)?(means?|average|avg|total|media|moyenne|mittel(wert)?)"
        r"(geral)?|lsd(0?0?[15]|005)?|cv|sed|sem"
    )
    return re.fullmatch(pattern, key(label)) is not None and not re.fullmatch(
        r"(?i)cv\W?\d+", label
    )
