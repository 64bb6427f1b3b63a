"""Papers that several methods come from."""

COMPARISON_2014 = (
    "Arciniegas-Alarcón, García-Peña, Krzanowski and Dias (2014), "
    "Communications in Biometry and Crop Science 9(2)"
)
