"""GGE: genotype main effects and interaction together, as in a GGE biplot."""

from typing import NamedTuple

from jax import Array
from jaxtyping import Int

from jaxge.analysis.components import (
    EnvironmentScores,
    GenotypeScores,
    PerTerm,
    interaction,
    shares,
    signed_svd,
    summed_terms,
)
from jaxge.arrays.numerics import compiled, safe_divide
from jaxge.arrays.shapes import Matrix, Number, PerEnvironment, PerGenotype, TableLike
from jaxge.core import checks
from jaxge.core.table import standardise

# The power of the singular values that goes into the genotypes' scores.
_PARTITIONS = {"symmetric": 0.5, "genotype": 1.0, "environment": 0.0}


class Gge(NamedTuple):
    """A GGE analysis. The scores hold every term; the rest uses the rank asked for.

    Attributes:
        singular_values: Of the centred and scaled table.
        shares: Of its sum of squares.
        genotype_scores: With their part of each singular value.
        environment_scores: With the other part.
        fitted: In the trait's units.
        winners: The genotype with the best fitted value in each environment.
        mega_environments: Environments that share a winner, numbered from 0 in order.
        performance: Each genotype's place along the average-environment axis.
        instability: Its distance from that axis.
        discriminativeness: The length of each environment's vector.
        representativeness: The cosine of its angle with the average environment.
    """

    singular_values: PerTerm
    shares: PerTerm
    genotype_scores: GenotypeScores
    environment_scores: EnvironmentScores
    fitted: Matrix
    winners: Int[Array, " p"]
    mega_environments: Int[Array, " p"]
    performance: PerGenotype
    instability: PerGenotype
    discriminativeness: PerEnvironment
    representativeness: PerEnvironment


def gge(
    x: TableLike,
    *,
    rank: int = 2,
    centring: str = "environment",
    scaling: str = "none",
    partition: str | Number = "symmetric",
    lower_is_better: bool = False,
) -> Gge:
    """The GGE analysis of a complete table (Yan and Kang 2002).

    With f the exponent that `partition` names, the model and the scores are

        (x_ij - centre_ij) / scale_j = sum over k of d_k u_ik v_jk
        genotype scores = u d^f,    environment scores = v d^(1 - f)

    The first term's environment scores have a positive sum. In the others, and under double
    centring, the environment with the largest absolute score is positive.

    Args:
        x: The table.
        rank: The terms that `fitted`, the winners and the summaries use.
        centring: Remove the `"environment"` means, both main effects (`"double"`), the
            `"global"` mean, or `"none"`.
        scaling: `"sd"` divides each environment by its standard deviation.
        partition: Whose scores carry the singular values: `"symmetric"`, `"genotype"`,
            `"environment"`, or the genotypes' exponent.
        lower_is_better: The winner has the lowest value.

    References:
        Yan and Kang (2002), GGE Biplot Analysis, CRC Press. https://doi.org/10.1201/9781420040371

    Examples:
        >>> import jaxge
        >>> jaxge.gge([[5.0, 6, 1], [3, 3, 3], [1, 2, 6]]).winners.tolist()
        [0, 0, 2]
    """
    checks.whole("rank", rank, 1)
    checks.choice("centring", centring, ("environment", "double", "global", "none"))
    checks.choice("scaling", scaling, ("none", "sd"))
    if isinstance(partition, str):
        checks.choice("partition", partition, _PARTITIONS)
        partition = _PARTITIONS[partition]
    checks.number("partition", partition, 0, 1)
    return _gge(checks.complete_table(x), rank, partition, centring, scaling, bool(lower_is_better))


def gge_of(
    x: Matrix, rank: int, exponent: Number, centring: str, scaling: str, lower_is_better: bool
) -> Gge:
    """The formulas of `gge`, without its checks, for a NumPy or a JAX array."""
    xp = x.__array_namespace__()
    centre = {
        "environment": x.mean(0),
        "double": x - interaction(x),
        "global": x.mean(),
        "none": xp.zeros_like(x),
    }[centring]
    scale = standardise(x).sd if scaling == "sd" else xp.ones((), x.dtype)
    u, d, v = signed_svd((x - centre) * safe_divide(1, scale), min(x.shape), centring != "double")
    fitted = centre + scale * summed_terms(u * d, v, rank)
    winners = xp.argmin(fitted, 0) if lower_is_better else xp.argmax(fitted, 0)
    first_alike = xp.argmax(winners[:, None] == winners, 1)
    groups = (xp.cumsum(first_alike == xp.arange(len(winners))) - 1)[first_alike]

    used = xp.arange(len(d)) < rank
    genotypes, environments = u * d * used, v * d * used
    axis, typical = _unit((v * used).mean(0)), _unit(environments.mean(0))
    performance = genotypes @ axis
    instability = xp.linalg.norm(genotypes - performance[:, None] * axis, axis=1)
    length = xp.linalg.norm(environments, axis=1)
    views = performance, instability, length, safe_divide(environments @ typical, length)
    return Gge(
        d, shares(d), u * d**exponent, v * d ** (1 - exponent), fitted, winners, groups, *views
    )


_gge = compiled("centring", "scaling", "lower_is_better")(gge_of)


def _unit(vector: Array) -> Array:
    return safe_divide(vector, vector.__array_namespace__().linalg.norm(vector))
