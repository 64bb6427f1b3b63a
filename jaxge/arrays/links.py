"""Which cells of a mask are linked by shared rows and columns. NumPy only."""

import numpy as np
from jaxtyping import Bool
from scipy import sparse
from scipy.sparse import csgraph


def linked_to(observed: Bool[np.ndarray, "n p"], column: int) -> Bool[np.ndarray, " p"]:
    """The environments that a chain of observed cells joins to this one."""
    cells = sparse.csr_array(observed)
    graph = sparse.block_array([[None, cells], [cells.T, None]])
    groups = csgraph.connected_components(graph, directed=False)[1][len(observed) :]
    return groups == groups[column]
