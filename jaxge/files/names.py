"""What columns and labels are commonly called, in the languages of breeders' files."""

import collections
import functools
import re
import unicodedata

from jaxge.files.errors import listed


def word_set(text: str) -> frozenset[str]:
    """The words between spaces."""
    return frozenset(text.split())


GENOTYPE = word_set(
    "genotype gen geno genname genotypename germplasmname germplasm genotipo genotyp cultivar g "
    "variety varietyname hybrid clone accession accessionname entryname linename designation "
    "variedad variedade variete varieta sorte hibrido linhagem ras sort odmiana lajike cesit "
    "сорт 品种"
)
# These name the genotype too, or number the entries of one trial, or a plot.
LINE = word_set("line entry name name1 ind indiv individual genid genotypeid gid taxa taxon var cv")
ENTRY = word_set("germplasmdbid entrynumber entryno entrynum entryid id code")
PARENT = word_set("female male tester parent")
# Sister lines share these.
ANCESTRY = PARENT | word_set("pedigree cross strain selection family fam progeny parentage purdy")
GENOTYPES = GENOTYPE, LINE, ANCESTRY
ENVIRONMENT = word_set(
    "environment env environ enviro envname environmentname ambiente amb environnement umwelt "
    "siteyear locyear"
)
LOCATION = word_set(
    "location loc site locationname locname locdesc sitename local localidad localidade lieu ort "
    "standort e place lugar locality localite localita station locatie plats lokalizacja 地点"
)
AREA = word_set("field farm county town city village state country region campo")
YEAR = word_set(
    "year yr season studyyear ano anio annee jahr safra cycle anno jaar rok vuosi год 年份"
)
TRIAL = word_set(
    "trial trialname study studyname studydbid experiment experimentname expt ensaio ensayo essai "
    "test nursery"
)
PLACES = ENVIRONMENT, LOCATION, YEAR, TRIAL
# The first words name the genotype in a variety trial that has no other column for it.
TREATMENT = word_set("treatment trt treat trat tratamento management irrigation condition regime")
TRAIT_NAME = word_set("trait traitname traitid variable observationvariablename parameter")
TRAIT_VALUE = word_set("value values predictedvalue valor wert valeur y pheno phenotype")
REPLICATE = word_set(
    "rep reps replicate replication repno block blk blo bloco bloque bloc blocknumber subblock "
    "iblock repeticao repeticion repetition wiederholung wdh replica ripetizione herhaling 重复"
)
FIELD = word_set("row col column range rownumber colnumber")
PLOT = word_set("plot plotno plotnumber plotid parcela parcelle parzelle")
SAMPLE = word_set("plant tree sample subsample ear spike planta pflanze")
COUNTER = word_set("obs index id no nr entryno entrynumber eid unnamed0 occ imp sno slno")
_BOOKKEEPING = word_set("x se stderr stderror imputed replicates latitude longitude lat lon long")
_PLOTS = word_set("plot parcela parcelle parzelle row col column range pass subplot subsample")
_TRAITS = word_set(
    "yield yld height ht protein prot moisture oil weight wt lodging maturity flowering heading "
    "days anthesis silking starch biomass length diameter score tkw tgw brix stand ertrag hohe "
    "feuchte rendimiento rendimento rendement produtividade altura hauteur proteina proteine "
    "humedad umidade humidite peso poids dias jours eiweiss tw twt dtf dth dtm gpc ph mg"
)
_UNITS = word_set("kg cm mm bu lb dt ha pct ppm")
# Words that make a label a summary; that may do so; and that may stand beside them in such a label.
_SUMMARIES = word_set(
    "mean means average avg total media promedio moyenne mittel mittelwert durchschnitt median "
    "lsd hsd dms ppds cv sed sem rank ranking rang heritability repeatability "
    "combined overall reps gemiddelde medel srednia prumer ortalama"
)
_STATISTICS = word_set(
    "min max minimum maximum sd se std stdev dev deviation error variance range sum count n p f "
    "prob probability value significance mse rmse gd h2 r2 relative rel blup blue"
)
_FILLERS = word_set(
    "of the all at across over grand overall general geral trial test site sites location "
    "locations loc env year years yr check checks entry entries genotype genotypes variety "
    "standard yield tukey no number top"
)
_OF_STATISTICS = _SUMMARIES | _STATISTICS | _FILLERS
_STATISTIC = re.compile(
    "|".join(word if len(word) > 2 else rf"\b{word}\b" for word in _SUMMARIES | _STATISTICS)
    + r"|\b\w\.\w\b|^top|^all$|^\d\W?y",
    re.IGNORECASE,
)
YEAR_PATTERN = r"(?:18|19|20)\d\d(?:[/-](?:18|19|20)?\d\d)?"
DATE_PATTERN = r"\d{4}[-/.]\w{1,9}[-/.]\d\d?|\d\d?[-/.]\w{1,9}[-/.]\d{2,4}"
_ROMAN = "i{1,3}|iv|vi{0,3}|ix|x"
_COUNTED = re.compile(rf"(?i)(.*?)[\W_]*((?<!\d)\d\d?|(?<![a-z])(?:{_ROMAN}|[a-h]))")


@functools.lru_cache(4096)
def key(header: str) -> str:
    """Lower case, without accents, spaces or punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKD", header.casefold()))


def words(text: str) -> list[str]:
    """The words and numbers of a header, however they are joined."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", text[:200])
    plain = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", spaced))
    return re.findall(r"[^\W\d_]+|\d+", plain.casefold())


@functools.lru_cache(2**15)
def bare(label: str) -> str:
    """The same for labels that differ only in case, accents, punctuation or leading zeros."""
    plain = re.sub(r"\((check|ck|c)\)$", "", unicodedata.normalize("NFKD", label).casefold())
    # Numbers stay apart, so that 1-12 is not 11-2.
    return re.sub(r"[^\w+#]|_", "", re.sub(r"0*(\d+)", r"\1#", plain))


def is_one_of(header: str, *roles: frozenset[str]) -> bool:
    """Whether a header is a usual name for any of these roles, or its plural."""
    name = key(header)
    forms = {name, *(name.removesuffix(end) for end in ("s", "es") if len(name) > 5)}
    return any(forms & role for role in roles)


def mentions(header: str, *roles: frozenset[str]) -> bool:
    """Whether a header, or any word of it longer than a letter, names one of these roles."""
    forms = {form for word in words(header) for form in (word, word.removesuffix("s")) if form[1:]}
    return is_one_of(header, *roles) or any((forms - {"name", "test"}) & role for role in roles)


def describes_design(header: str) -> bool:
    """Whether a column says where a value comes from, rather than holding values."""
    roles = (GENOTYPE, LINE, ENTRY, TREATMENT, *PLACES, REPLICATE, FIELD, PLOT, COUNTER)
    name = key(header)
    return not name or name.endswith("dbid") or is_one_of(header, *roles, _BOOKKEEPING)


def like_genotypes(labels: list[str]) -> float:
    """The share of labels such as `G7` and `Line 3`."""
    hits = [mentions(t, GENOTYPE, LINE) or bool(re.fullmatch(r"(?i)g\W?\d+", t)) for t in labels]
    return sum(hits) / max(len(hits), 1)


def like_places(labels: list[str]) -> float:
    """The share of labels such as `E7`, `Site 3` and `North 2021`."""
    pattern = rf"(?i:e\W?\d+)|(\D+[ _])?{YEAR_PATTERN}([ _]\D+)?"
    hits = [mentions(t, *PLACES) or bool(re.fullmatch(pattern, t)) for t in labels]
    return sum(hits) / max(len(hits), 1)


def is_plot(header: str) -> bool:
    """Whether a column places a plot in the field, or numbers the rows."""
    if is_one_of(header, GENOTYPE, *PLACES) or key(header) == "occ":
        return False
    numbered = re.search(rf"(?i)(\d|\b({_ROMAN}|[a-h]))$", header)  # "Rep 2" holds values
    named = is_one_of(header, REPLICATE, FIELD, PLOT, COUNTER, _BOOKKEEPING)
    return named or (mentions(header, REPLICATE, _PLOTS) and not numbered)


def is_blocking(header: str) -> bool:
    """Whether a column holds replicates, blocks, or the rows or columns of a field."""
    other = "dbid" in key(header) or key(header) == "replicates"
    mentioned = mentions(header, REPLICATE) and is_plot(header)
    return not other and (is_one_of(header, REPLICATE, FIELD) or mentioned)


def of_standard_error(header: str) -> str | None:
    """If a column holds standard errors, the rest of its name, such as the trait; else None."""
    found = re.search(
        r"\b(s e|se|sem|(std|standard|st) ?err(or)?s?)\b", text := " ".join(words(header))
    )
    return found and key(text[: found.start()] + text[found.end() :])


def place_and_year(label: str) -> tuple[str, str] | None:
    """`North 2021` or `2021_North` as its two pieces."""
    match = re.fullmatch(rf"(.*?)[\W_]*(?<!\d)({YEAR_PATTERN})(?!\d)[\W_]*(.*)", label[:200])
    return match and (f"{match[1]} {match[3]}".strip(), match[2])


def is_year(label: str) -> bool:
    """Whether a label is a year, or a season such as 2021/22."""
    return re.fullmatch(rf"{YEAR_PATTERN}[A-Za-z]?", label) is not None


def replicate_of(label: str, bare: bool = False) -> tuple[str, str] | None:
    """`North Rep 2` as `North` and `2`. A `bare` number needs no word for replicate before it."""
    if not (match := _COUNTED.fullmatch(label[:200])):
        return None
    stem, count = match.groups()
    before, word = re.fullmatch(r"(?s)(.*?)[\W_]*([^\W_]*)", stem).groups()  # type: ignore[union-attr]
    if key(word) in ("r", "b", "rp", "bl", "w") or mentions(word, REPLICATE, _PLOTS):
        return before, count
    return (stem, count) if bare or (not stem and re.fullmatch(rf"(?i){_ROMAN}", count)) else None


def names_trait(header: str) -> bool:
    """Whether a header mentions something that breeders measure."""
    return mentions(header, _TRAITS) or has_ontology_code(header)


def has_ontology_code(header: str) -> bool:
    """Whether it ends as a database's traits do, such as `|CO_334:0000013`."""
    return re.search(r"\|[A-Z]\w*:\d+$", header) is not None


def describes_a_site(label: str) -> bool:
    """Whether a label such as `Soil pH` or `Previous year` says what a row of figures is."""
    places = ENVIRONMENT, LOCATION - {"local"}, YEAR | {"date"}
    return (
        len(words(label)) > 1 and not re.search(r"\d", label) and mentions(label, _TRAITS, *places)
    )


def trait_words(label: str) -> frozenset[str]:
    """Those of its words that name a trait or a unit."""
    return frozenset({*words(label), *"%" * ("%" in label)} & {*_TRAITS, *_UNITS, "%"})


def named_as_traits(labels: list[str]) -> bool:
    """Whether at least half of the labels name a trait or a unit, and not all the same one."""
    found = list(map(trait_words, labels[:100]))
    named = list(filter(None, found))
    return (
        len(named) >= len(found) / 2
        and len(set(named)) > 1
        and not frozenset.intersection(*named) - {"%"}
        and any(map(names_trait, labels))
    )


@functools.lru_cache(2**15)
def summary_rank(label: str) -> int:
    """How much a label says that it is a statistic of the other rows or columns, from 0 to 3.

    1: it has a word of statistics, as the variety Max does too. 2: it is the name of a statistic,
    and of a town or a wheat. 3: it can hardly be anything else.
    """
    if (label.isascii() and not _STATISTIC.search(label)) or re.fullmatch(r"(?i)cv\W*\d+", label):
        return 0
    # A level of significance or a span of years, but not the number of a line such as DMS 204.
    levels = r"\b(0?[.,]\d\d?|0?[15]|10)\b|(?<=[a-z])0?0?[15]$|\b\d\d?\W*(?=[a-z])"
    undotted = re.sub(r"\b([^\W\d])\.(?=[^\W\d]\b)", r"\1", label)
    spaced = re.sub(r"(?<=[a-z]{3})(?=[A-Z])", " ", undotted)
    found = set(words(re.sub(rf"(?i){YEAR_PATTERN}|{levels}", " ", spaced)))
    joined = rf"(grand|overall|trial|site)?({'|'.join(_SUMMARIES)})|top\d\d?|all|\d(year|yr)s?"
    if re.fullmatch(joined, key(label)) or (found & _SUMMARIES and found <= _OF_STATISTICS):
        return 2 if re.fullmatch(r"media|medel|rang|sem|dms|top\d+|all", key(label)) else 3
    coded = re.search(r"\d\d", re.sub(r"0[.,]\d+", "", label))
    return int(bool(found & _SUMMARIES or ({*found, key(label)} & _STATISTICS and not coded)))


def is_summary(label: str) -> bool:
    """Whether a label is the name of a statistic."""
    return summary_rank(label) > 1


def lookalikes(kind: str, labels: list[str]) -> list[str]:
    """A warning of labels that are spelled alike."""
    groups = collections.defaultdict(list)
    for label in labels:
        groups[bare(label) or label].append(label)
    alike = [group for group in groups.values() if len(group) > 1]
    more = f" (and {len(alike) - 5} more such groups)" if len(alike) > 5 else ""
    shown = "; ".join(map(listed, alike[:5]))
    return [
        f"these {kind} differ only in case or punctuation, and are kept apart: {shown}{more}"
    ] * bool(alike)
