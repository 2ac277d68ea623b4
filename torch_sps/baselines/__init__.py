"""The methods that SPS is compared with, as optimizers that take the same groups.

They handle several regularizers by working on q = (z, w_1 … w_n), one dual for each, with

    𝓑(q) = (B(z) + Σ w_i, −z, …, −z)
    J(q) = (z, v_1 … v_n),   v_i = w_i − α · prox_{A_i/α}(w_i / α)

B is the gradient, negated for a player who maximizes. A group's `scale` multiplies the step α of
its parameters and divides that of their duals, as in `SPS`.

One `step()` is one iteration. A closure may call `backward()`, set `.grad`, or only return the
loss, and if it or a prox raises, nothing changes. Each `residual()` compares with that of `SPS`.

- The duals add up to √n to the gradient's Lipschitz constant L, with n regularizers on a tensor.
  `FBFp` bears half the step of `StochasticTseng`.
- A line search leaves its step in `lr`, so α never grows. It raises after 120 trials.
- `StochasticTseng` moves by the second of its two gradients, so shuffle the batches. Its average
  does not notice a write to the weights: call `optimizer.state.clear()` after one.
"""

from torch_sps.baselines.frb import FRB, FRBVR
from torch_sps.baselines.gda import GDA
from torch_sps.baselines.tseng import FBFp, StochasticTseng, Tseng

__all__ = ["FRB", "FRBVR", "GDA", "FBFp", "StochasticTseng", "Tseng"]
