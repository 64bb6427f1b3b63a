"""Array shapes. A table has n genotypes (rows) and p environments (columns).

Inside the loop a group of tables is stored with the batch as the *last* axis, the
"lanes", so that every operation on a small matrix is a vector operation over lanes.
"""

from typing import Any, TypeAlias

from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int, PRNGKeyArray

TableLike: TypeAlias = Float[ArrayLike, "n p"]
MaskLike: TypeAlias = Bool[ArrayLike, "n p"]
Number: TypeAlias = Float[Array, ""] | float
Key: TypeAlias = PRNGKeyArray
PyTree: TypeAlias = Any

Matrix: TypeAlias = Float[Array, "n p"]
Mask: TypeAlias = Bool[Array, "n p"]
Scalar: TypeAlias = Float[Array, ""]
Count: TypeAlias = Int[Array, ""]
Flag: TypeAlias = Bool[Array, ""]
PerGenotype: TypeAlias = Float[Array, " n"]
PerEnvironment: TypeAlias = Float[Array, " p"]
Draws: TypeAlias = Float[Array, "draws n p"]

Tables: TypeAlias = Float[Array, "n p lanes"]
Masks: TypeAlias = Bool[Array, "n p lanes"]
PerLane: TypeAlias = Float[Array, " lanes"]
LaneFlags: TypeAlias = Bool[Array, " lanes"]
Squares: TypeAlias = Float[Array, "m m *lanes"]
Vectors: TypeAlias = Float[Array, "m *lanes"]
