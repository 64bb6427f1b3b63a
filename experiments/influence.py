"""Which observed cells drive an imputed value? One row of the Jacobian says."""

import jax
import numpy as np

import jaxge

trial = jaxge.datasets.load("yan.winterwheat")
x = trial.values.copy()
x[0, 0] = np.nan
value, slopes = jax.value_and_grad(lambda x: jaxge.gabriel(x).completed[0, 0])(x)

print(
    f"{trial.genotypes[0]} in {trial.environments[0]} is imputed as {value:.2f}. One unit more of"
)
for i, j in zip(
    *np.unravel_index(np.argsort(-np.abs(slopes), axis=None)[:8], x.shape), strict=True
):
    print(f"  {trial.genotypes[i]} in {trial.environments[j]} moves it by {slopes[i, j]:+.3f}")
