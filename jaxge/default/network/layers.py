"""The network. Cells, rows and columns each carry a vector, and every layer updates them all.

With c, r and k the vectors of a cell, a row and a column, a layer computes

    r_i  += R(r_i, mean of row i's observed c, mean of all r and k);  likewise k_j
    Z     = a(r_i) b(k_j) (residual_ij + L c_ij)          four weighted tables, the channels
    z_ij  = the ridge regression of cell ij on the rest of Z, with a penalty from the means
    c_ij += C(c_ij, z_ij, Z_ij - z_ij, the cell's leverage, r_i, k_j)

where R and C are a linear map, a product of its two halves, and another linear map.
Rows and columns meet only in means and in a ridge regression, so their order cannot matter.
"""

import math
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxge.arrays.numerics import compiled
from jaxge.arrays.products import row_major
from jaxge.arrays.shapes import Key, Matrix
from jaxge.core import checks
from jaxge.default.network.features import OF_CELLS, OF_LEVELS, Features
from jaxge.kernels.ridge import ridge_errors

# Each matrix has its bias as last row. Those named `layer_...` have a first axis of layers.
Params: TypeAlias = dict[str, Array]

# The shipped network's size, which was chosen on the held-out series. The vector of the whole
# table and the number of channels are the same at every width.
DEPTH, WIDTH, _TABLE, _CHANNELS = 5, 24, 8, 4


def _maps(width: int) -> dict[str, tuple[int, int, float]]:
    """Each linear map's inputs, its outputs, and the relative size of its first weights."""
    products = 4 * width // 3
    return {
        "cell_in": (OF_CELLS, width, 1),
        "row_in": (OF_LEVELS, width, 1),
        "column_in": (OF_LEVELS, width, 1),
        "layer_table": (2 * width, _TABLE + _CHANNELS, 0.5),
        "layer_row_up": (2 * width + _TABLE, 2 * width, 1),
        "layer_row_down": (width, width, 0.3),
        "layer_row_out": (width, _CHANNELS + 2 * products, 0.4),
        "layer_column_up": (2 * width + _TABLE, 2 * width, 1),
        "layer_column_down": (width, width, 0.3),
        "layer_column_out": (width, _CHANNELS + 2 * products, 0.4),
        "layer_channels": (width, _CHANNELS, 0.3),
        "layer_cell_up": (width + 3 * _CHANNELS, 2 * products, 1),
        "layer_cell_down": (products, width, 0.3),
        "cell_out": (width, 2, 0),
        "row_out": (width, 1, 0),
        "column_out": (width, 2, 0),
    }


def shapes(depth: int, width: int) -> dict[str, tuple[int, ...]]:
    """Of the parameters of a network of this size."""
    return {
        name: (*[depth] * name.startswith("layer_"), inputs + 1, outputs)
        for name, (inputs, outputs, _) in _maps(width).items()
    }


def size_of(params: Params) -> tuple[int, int]:
    """The depth and the width that these parameters carry."""
    return (*np.shape(params["layer_table"]), 0)[0], (0, *np.shape(params["cell_in"]))[-1]


def initial(key: Key, *, depth: int = DEPTH, width: int = WIDTH) -> Params:
    """Untrained parameters, which return the additive fit. They serve wherever `params` does.

    Args:
        key: A random key.
        depth: The number of layers.
        width: The numbers that each cell, genotype and environment carries.

    Examples:
        >>> import jax, jaxge
        >>> params = jaxge.network.initial(jax.random.key(0), depth=3, width=16)
        >>> params["layer_row_down"].shape
        (3, 17, 16)
    """
    return _initial(key, checks.size("depth", depth), checks.size("width", width))


@compiled("depth", "width")
def _initial(key: Key, depth: int, width: int) -> Params:
    sized, maps = shapes(depth, width), _maps(width)
    ends = np.cumsum([math.prod(shape) for shape in sized.values()])
    # One draw for all, because each is a kernel to compile.
    parts = jnp.split(jax.random.normal(key, (ends[-1],), jnp.float32), ends[:-1])
    return {
        name: size / inputs**0.5 * part.reshape(sized[name])
        for part, (name, (inputs, _, size)) in zip(parts, maps.items(), strict=True)
    }


class _State(NamedTuple):
    cells: Float[Array, "n p width"]
    rows: Float[Array, "n width"]
    columns: Float[Array, "p width"]


def forward(params: Params, features: Features) -> tuple[Matrix, Matrix]:
    """Each cell's correction to the additive fit, and the log of its standard error."""
    precision = features.precision[..., None]
    in_row, in_column = precision.sum(1), precision.sum(0)
    has_row, has_column = ((count > 0).astype(count.dtype) for count in (in_row, in_column))
    n, p = (jnp.maximum(has.sum(), 1) for has in (has_row, has_column))

    def layer(state: _State, maps: Params) -> tuple[_State, None]:
        cells, rows, columns = map(_unit, state)
        means = (has_row * rows).sum(0) / n, (has_column * columns).sum(0) / p
        table, penalties = jnp.split(_linear(maps["table"], *means), [_TABLE])

        def update(side: str, old: Array, unit: Array, pooled: Array) -> tuple[Array, Array, Array]:
            products = _products(_linear(maps[f"{side}_up"], unit, 2 * pooled, table))
            new = old + _linear(maps[f"{side}_down"], products)
            weights, message = jnp.split(_linear(maps[f"{side}_out"], _unit(new)), [_CHANNELS], -1)
            return new, jnp.exp(_bounded(weights, 2)), message

        row_means = (precision * cells).sum(1) / (in_row + 0.5)
        column_means = (precision * cells).sum(0) / (in_column + 0.5)
        rows, row_weights, from_row = update("row", state.rows, rows, row_means)
        columns, column_weights, from_column = update(
            "column", state.columns, columns, column_means
        )

        # Each channel is a table in which every cell is regressed on the others.
        channels = features.residuals[..., None] + _linear(maps["channels"], state.cells)
        weights = row_weights[:, None] * column_weights
        z = has_row[:, None] * has_column * weights * channels
        size = (jnp.square(z).sum((0, 1)) / (n * p) + 0.01) * (n + p)
        scale = lax.rsqrt(size) * jnp.exp(-_bounded(penalties, 2))
        regressed = ridge_errors(jnp.moveaxis(row_major(scale * z), -1, 0))
        errors, free = (row_major(jnp.moveaxis(a, 0, -1)) for a in regressed)
        errors /= scale * weights
        regressions = (
            _bounded(2 * (channels - errors), 8),
            _bounded(features.trust[..., None] * errors, 4),
        )

        mixed = _linear(maps["cell_up"], cells, *regressions, 2 * (1 - free))
        products = _products(mixed + from_row[:, None] + from_column)
        return _State(state.cells + _linear(maps["cell_down"], products), rows, columns), None

    first = _State(
        _linear(params["cell_in"], features.cells),
        _linear(params["row_in"], features.rows),
        _linear(params["column_in"], features.columns),
    )
    layers = {k.removeprefix("layer_"): v for k, v in params.items() if k.startswith("layer_")}
    last = lax.scan(layer, first, layers)[0]
    cell = _linear(params["cell_out"], last.cells)
    row = _linear(params["row_out"], _unit(last.rows))
    column = _linear(params["column_out"], _unit(last.columns))
    correction = cell[..., 0] * jnp.exp(_bounded(column[:, 0], 2))
    return correction, _bounded(cell[..., 1] + row + column[:, 1], 4)


def _linear(matrix: Array, *parts: Array) -> Array:
    lead = parts[0].shape[:-1]
    joined = jnp.concatenate([jnp.broadcast_to(a, (*lead, a.shape[-1])) for a in parts], -1)
    return joined @ matrix[:-1] + matrix[-1]


def _products(both: Array) -> Array:
    """The only nonlinearity that is learned: one half of a vector times the other."""
    return jnp.multiply(*jnp.split(both, 2, -1))


def _unit(vectors: Array) -> Array:
    """Shrunk to a mean square below 1."""
    return vectors * lax.rsqrt(jnp.square(vectors).mean(-1, keepdims=True) + 1)


def _bounded(values: Array, limit: float) -> Array:
    """Unchanged near 0, and never past the limit."""
    return values * lax.rsqrt(1 + jnp.square(values / limit))
