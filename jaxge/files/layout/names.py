"""What column headers are commonly called, in the languages of breeders' files."""

import collections
import re
import unicodedata

from jaxge.files.errors import listed


def _word_set(text: str) -> frozenset[str]:
    return frozenset(text.split())


# Earlier groups win over later ones.
GENOTYPE = (
    "genotype genotypes gen geno genname genotypename germplasmname germplasm genotipo genotyp",
    "cultivar variety varietyname hybrid clone accession accessionname entryname linename "
    "designation variedad variedade variete varieta sorte hibrido linhagem g",
    "line entry name name1 indiv individual genid genotypeid gid taxa",
)
# It names the genotype in a variety trial, and something else where a column of varieties is.
TREATMENT = ("treatment trt trat tratamento",)
# Numbers and codes, which name the genotype only when nothing else does.
ENTRY = ("germplasmdbid entrynumber entryno entrynum entryid id code",)
# Sister lines share some of these, and others are ambiguous, so they name the genotype only when
# nothing else does.
ANCESTRY = ("pedigree cross strain selection family fam progeny var cv instn",)
ENVIRONMENT = (
    "environment environments env envname environmentname ambiente "
    "amb environnement umwelt siteyear locyear",
    "location loc site locationname locname locdesc sitename local "
    "localidad localidade lieu ort standort e",
    "trial trialname study studyname experiment experimentname expt ensaio ensayo essai",
    "studydbid place lugar locality localite localita station",
)
YEAR = ("year yr season studyyear ano anio annee jahr safra cycle",)
TRAIT_NAME = ("trait traitname traitid variable observationvariablename parameter",)
TRAIT_VALUE = ("value values predictedvalue valor wert valeur",)
REPLICATE = (
    "rep reps replicate replication repno block blk bloco bloque bloc blocknumber subblock "
    "repeticao repeticion repetition wiederholung wdh",
)
_BOOKKEEPING = (
    "plot plotno plotnumber parcela parcelle row col column range rownumber colnumber obs index id "
    "no nr entryno entrynumber eid unnamed0 x occ se stderr stderror imputed replicates imp "
    "latitude longitude lat lon long",
)
_PLOT = ("plot parcela parcelle parzelle row column range subplot subsample",)
PLOT = ("plot plotno plotnumber plotid parcela parcelle parzelle",)
SAMPLE = ("plant tree sample subsample ear spike planta pflanze",)
_TRAITS = (
    "yield yld height ht protein prot moisture oil weight wt lodging maturity flowering heading "
    "days anthesis silking starch biomass length diameter score tkw tgw brix stand ertrag hohe "
    "feuchte rendimiento rendimento rendement produtividade altura hauteur proteina proteine "
    "humedad umidade humidite peso poids dias jours",
)
_UNITS = ("kg", "cm", "mm", "bu", "lb", "dt", "ha", "pct", "ppm")
# Words that make a label a summary; that may do so; and that may stand beside them in such a label.
_SUMMARIES = _word_set(
    "mean means average avg total media promedio moyenne mittel mittelwert durchschnitt median "
    "lsd hsd dms ppds cv sed sem rank ranking rang heritability repeatability "
    "combined overall reps gemiddelde medel srednia prumer ortalama"
)
_STATISTICS = _word_set(
    "min max minimum maximum sd se std stdev dev deviation error variance range sum count n p f "
    "prob probability value significance mse rmse gd h2 r2 relative rel"
)
_FILLERS = _word_set(
    "of the all at across over grand overall general geral trial test site sites location "
    "locations loc env year years yr check checks entry entries genotype genotypes variety "
    "standard yield tukey no number"
)
_STATISTIC = re.compile(
    "|".join(word if len(word) > 2 else rf"\b{word}\b" for word in _SUMMARIES | _STATISTICS)
    + r"|\b\w\.\w\b",
    re.IGNORECASE,
)
YEAR_PATTERN = r"(?:18|19|20)\d\d(?:[/-](?:18|19|20)?\d\d)?"
ROMAN = "i{1,3}|iv|vi{0,3}|ix|x"


def key(header: str) -> str:
    """Lower case, without accents, spaces or punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKD", header.casefold()))


def matching(headers: list[str], groups: tuple[str, ...]) -> list[int]:
    """The columns named by the first group that names any."""
    keys = [key(header) for header in headers]
    forms = [{k, *(k.removesuffix(end) for end in ("s", "es") if len(k) > 5)} for k in keys]
    by_group = ([j for j, form in enumerate(forms) if form & set(g.split())] for g in groups)
    return next((columns for columns in by_group if columns), [])


def is_one_of(header: str, *roles: tuple[str, ...]) -> bool:
    """Whether a header is a usual name for any of these roles."""
    return any(matching([header], groups) for groups in roles)


def describes_design(header: str) -> bool:
    """Whether a column says where a value comes from, rather than holding values."""
    roles = (GENOTYPE, TREATMENT, ENVIRONMENT, YEAR, REPLICATE, _BOOKKEEPING)
    return not key(header) or key(header).endswith("dbid") or is_one_of(header, *roles)


def is_counter(header: str) -> bool:
    """Whether a column of a wide table numbers its rows or plots."""
    return not key(header) or is_one_of(header, _BOOKKEEPING, GENOTYPE[2:]) or key(header) == "year"


def words(text: str) -> list[str]:
    """The words and numbers of a header, however they are joined."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", text[:200])
    plain = "".join(
        c for c in unicodedata.normalize("NFKD", spaced) if not unicodedata.combining(c)
    )
    return re.findall(r"[^\W\d_]+|\d+", plain.casefold())


def mentions(header: str, *roles: tuple[str, ...]) -> bool:
    """Whether any word of a header, longer than a letter, names one of these roles."""
    known = {word for role in roles for group in role for word in group.split() if len(word) > 1}
    word_forms = {form for word in words(header) for form in (word, word.removesuffix("s"))}
    return bool(word_forms & (known - {"name"}))


def like_genotypes(labels: list[str]) -> float:
    """The share of labels such as `G7` and `Line 3`."""
    hits = [mentions(t, GENOTYPE) or bool(re.fullmatch(r"(?i)g\W?\d+", t)) for t in labels]
    return sum(hits) / max(len(hits), 1)


def like_places(labels: list[str]) -> float:
    """The share of labels such as `E7`, `Site 3` and `North 2021`."""
    pattern = rf"(?i:e\W?\d+)|(\D+[ _])?{YEAR_PATTERN}([ _]\D+)?"
    hits = [mentions(t, ENVIRONMENT, YEAR) or bool(re.fullmatch(pattern, t)) for t in labels]
    return sum(hits) / max(len(hits), 1)


def is_plot(header: str) -> bool:
    """Whether a column places a plot in the field, or numbers the rows."""
    if is_one_of(header, GENOTYPE, ENVIRONMENT, YEAR) or key(header) in ("studydbid", "occ"):
        return False
    numbered = re.search(rf"(?i)(\d|\b({ROMAN}|[a-h]))$", header)  # "Rep 2" holds values
    return is_one_of(header, REPLICATE, _BOOKKEEPING) or (
        mentions(header, REPLICATE, _PLOT) and not numbered
    )


def of_standard_error(header: str) -> str | None:
    """If a column holds standard errors, the rest of its name, such as the trait; else None."""
    found = re.search(
        r"\b(s e|se|sem|(std|standard|st) ?err(or)?s?)\b", text := " ".join(words(header))
    )
    return found and key(text[: found.start()] + text[found.end() :])


def is_blocking(header: str) -> bool:
    """Whether a column holds replicates, blocks, or the rows or columns of a field."""
    field = "row col column range rownumber colnumber"
    return is_one_of(header, REPLICATE, (field,)) or (
        mentions(header, REPLICATE)
        and is_plot(header)
        and "dbid" not in key(header)
        and key(header) != "replicates"
    )


def place_and_year(label: str) -> tuple[str, str] | None:
    """`North 2021` or `2021_North` as its two pieces."""
    match = re.fullmatch(rf"(.*?)[\W_]*(?<!\d)({YEAR_PATTERN})(?!\d)[\W_]*(.*)", label[:200])
    return match and (f"{match[1]} {match[3]}".strip(), match[2])


def is_year(label: str) -> bool:
    """Whether a label is a year, or a season such as 2021/22."""
    return re.fullmatch(rf"{YEAR_PATTERN}[A-Za-z]?", label) is not None


def is_replicate_label(label: str) -> bool:
    """Whether a label counts replicates, as `2`, `II`, `R2` and `Block B` do."""
    *stem, last = words(label) or [""]
    counts = re.fullmatch(rf"\d\d?|{ROMAN}" + "|[a-h]" * bool(stem), last)
    return bool(counts) and (not stem or is_replicate_stem(" ".join(stem)))


def is_replicate_stem(stem: str) -> bool:
    """Whether this is what stands before a replicate's number."""
    return key(stem) in ("r", "b", "rp", "bl", "w") or mentions(stem, REPLICATE, _PLOT)


def names_trait(header: str) -> bool:
    """Whether a header mentions something that breeders measure."""
    return mentions(header, _TRAITS) or has_ontology_code(header)


def has_ontology_code(header: str) -> bool:
    """Whether it ends as a database's traits do, such as `|CO_334:0000013`."""
    return re.search(r"\|[A-Z]\w*:\d+$", header) is not None


def trait_words(header: str) -> frozenset[str]:
    """The words of a header that name a trait or its unit."""
    telling = [word for word in words(header) if word in _TRAITS[0].split() or word in _UNITS]
    return frozenset(telling + ["%"] * ("%" in header))


def is_summary(label: str) -> bool:
    """Whether a label can hardly be anything but a statistic of the other rows or columns."""
    if not may_be_summary(label):
        return False
    # A level of significance or a span of years, but not the number of a line such as DMS 204.
    levels = r"\b(0?[.,]\d\d?|0?[15]|10)\b|(?<=[a-z])0?0?[15]$|\b\d\d?\W*(?=[a-z])"
    label_words = set(words(re.sub(rf"(?i){YEAR_PATTERN}|{levels}", " ", label)))
    joined = re.fullmatch(rf"(grand|overall|trial|site)?({'|'.join(_SUMMARIES)})", key(label))
    numbered_cultivar = re.fullmatch(r"(?i)cv\W*\d+", label)
    return not numbered_cultivar and bool(
        joined or (label_words & _SUMMARIES and label_words <= _SUMMARIES | _STATISTICS | _FILLERS)
    )


def may_be_summary(label: str) -> bool:
    """Whether a label has a word of statistics, as the variety Max does too."""
    if label.isascii() and not _STATISTIC.search(label):
        return False
    label_words = {*words(label), re.sub("^(grand|overall|trial|site)", "", key(label))}
    coded = re.search(r"\d\d", re.sub(r"0[.,]\d+", "", label))
    return bool(label_words & _SUMMARIES or (label_words & _STATISTICS and not coded))


def lookalikes(kind: str, labels: list[str]) -> list[str]:
    """A warning of labels that differ only in case or spacing."""
    groups = collections.defaultdict(list)
    for label in labels:
        groups[
            " ".join(unicodedata.normalize("NFKC", label).casefold().split()).rstrip(".")
        ].append(label)
    alike = [group for group in groups.values() if len(group) > 1]
    more = f" (and {len(alike) - 5} more such groups)" if len(alike) > 5 else ""
    shown = "; ".join(map(listed, alike[:5]))
    return [
        f"these {kind} differ only in case or spacing, and are kept apart: {shown}{more}"
    ] * bool(alike)
