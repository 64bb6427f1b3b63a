"""The public trials that `jaxge.datasets` knows: where they are and whose they are."""

from typing import NamedTuple

BASE_URL = (
    "https://raw.githubusercontent.com/kwstat/agridat/"
    "5919e3fb126c9c6da48946d0e8648d410dbddc53/data/"
)


class Source(NamedTuple):
    """One file of agridat. The genotype column is always `gen`."""

    environment: tuple[str, ...]
    trait: str
    credit: str
    sha256: str
    only: tuple[str, str] | None = None


SOURCES = {
    "lavoranti.eucalyptus": Source(
        ("loc",),
        "height",
        "Lavoranti 2003",
        "6beb845faccda8a3150e5a4a73c5f35ef0ed39fb55a8cd8497e82b268b807977",
        ("origin", "Ravenshoe"),
    ),
    "yan.winterwheat": Source(
        ("env",),
        "yield",
        "Yan and Kang 2002",
        "5ae42d5d70ed5186dad89b33797f7c71a9ceda17144948e54a62f187a78c3fca",
    ),
    "yang.barley": Source(
        ("site",),
        "yield",
        "Yang 2007",
        "54ad5e621e346102806abdc0533f78f8fcc599beaf4fce73c42a5dbf08ff19e4",
    ),
    "australia.soybean": Source(
        ("env",),
        "yield",
        "Basford and Tukey 1999",
        "2fd7b012459aebdde295e31b42978f127250fe2e00ed576802a1ae9e3feae2b0",
    ),
    "cornelius.maize": Source(
        ("env",),
        "yield",
        "Cornelius, Crossa and Seyedsadr 1996",
        "9c5b4b418e1fbcc6c738f5258a0138c93c3c1a9753bbd6bac2256f133a80f3a0",
    ),
    "crossa.wheat": Source(
        ("loc",),
        "yield",
        "Crossa et al. 1991",
        "3f1f01ba0b4452f8ec0f8ab49cdf0cedc92fc1cbe80f6201745223656ad8afed",
    ),
    "dasilva.maize": Source(
        ("env",),
        "yield",
        "da Silva et al., PLoS One",
        "6a04b12330e8f029fbb793d73566410fdb9009f7074909fd902b0bcd8bd2991c",
    ),
    "gauch.soy": Source(
        ("env",),
        "yield",
        "Zobel, Wright and Gauch",
        "4da42c1e2757f42c32cbd4a3c93b010608acff494b4bb9241b3565246cfc336d",
    ),
    "huehn.wheat": Source(
        ("env",),
        "yield",
        "Huehn 1979",
        "97d8109c5deb2209d214018fc21516390527600b51aad02ee2767146a73e2368",
    ),
    "kang.peanut": Source(
        ("env",),
        "yield",
        "Kang, Balzarini and Guerra 2004",
        "1779b164e642014cd8c24536497ce1778dd62dd5fcd6adee03f81027e98c2d11",
    ),
    "omer.sorghum": Source(
        ("env",),
        "yield",
        "Omer et al. 2015",
        "1c929860fd370dcd9dd6bb3bdc846ca728a950230624dd4732c6b6f449b66341",
    ),
    "steptoe.morex.pheno": Source(
        ("env",),
        "yield",
        "the Steptoe x Morex mapping population",
        "c35913b0b5678523d3ee509464b5688bf2d5d53c802a7d6a8bf78d48d3fe7dee",
    ),
    "denis.missing": Source(
        ("env",),
        "yield",
        "Denis and Baril 1992",
        "382cfd2b7faf05b18a32fcc3b88d3919ade9ff33ad9725cfef4c3b11509c1568",
    ),
    "digby.jointregression": Source(
        ("env",),
        "yield",
        "Digby 1979",
        "7bbb23b0a28c65c11edcdf55ac5f474dbd83379f78e709f9c0f31b0f3bcabdbb",
    ),
    "edwards.oats": Source(
        ("loc", "year"),
        "yield",
        "Edwards and Jannink 2006",
        "6da5fd751e8649152f6744825b85038262e0f3168115f594d06354245a11d291",
    ),
    "barrero.maize": Source(
        ("env",),
        "yield",
        "Barrero et al. 2013",
        "bb456dd38aaaa05e701c48dce466a57b85208f00a4995429a5995808027f569c",
    ),
}
