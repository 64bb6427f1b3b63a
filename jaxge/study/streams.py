"""The keys of one mask of a study: for its scheme, its method and its generated table."""

from dataclasses import dataclass

import jax
import numpy as np
from jax import Array

from jaxge.arrays.shapes import Key

# Any two large constants would do. These are the first fractional bits of the roots of 2 and 3.
_METHOD, _TABLE = np.uint32(0x6A09E667), np.uint32(0xBB67AE85)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Streams:
    """Three independent keys for each mask number.

    `fold_in(key, i)` equals `split(key, n)[i]`, so a scheme can reach any key that is derived
    from its own in those ways. The other two therefore grow from other roots.
    """

    key: Key

    def scheme(self, number: Array) -> Key:
        """The key that `masks.draw` gives the mask of this number."""
        return jax.random.fold_in(self.key, number)

    def method(self, number: Array) -> Key:
        """For a method that takes a key."""
        return self._apart(number, _METHOD)

    def table(self, number: Array) -> Key:
        """For a function that makes the table."""
        return self._apart(number, _TABLE)

    def _apart(self, number: Array, salt: np.uint32) -> Key:
        bits, kind = jax.random.key_data(self.key), jax.random.key_impl(self.key)
        return jax.random.fold_in(jax.random.wrap_key_data(bits ^ salt, impl=kind), number)
