"""SPS with no regularizers."""

from collections.abc import Mapping
from typing import Any

from torch.optim.optimizer import ParamsT

from torch_sps.foundation import options
from torch_sps.sps._optimizer import SPS


class DSEG(SPS):
    """The double-step-size extragradient method: `SPS` with no regularizers.

    Use it for smooth games with noisy gradients, where plain extragradient fails to converge.

        odd call:  x = z − ρ B(z)          even call:  z ← z − lr B(x)
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float,
        *,
        rho: float | None = None,
        scale: float = 1.0,
        maximize: bool = False,
        fused: bool | None = None,
        check_finite: bool = False,
        **neutral: Any,
    ) -> None:
        options.refuse_keywords({k: v for k, v in neutral.items() if k != "regularizers"}, "DSEG")
        super().__init__(
            params,
            lr,
            rho=rho,
            scale=scale,
            maximize=maximize,
            fused=fused,
            check_finite=check_finite,
            regularizers=neutral.get("regularizers"),
        )

    def add_regularizer(self, group: Mapping[str, Any]) -> None:
        """Refused: with a regularizer, the method is `SPS`."""
        raise TypeError("DSEG takes no regularizers. Use SPS, which has the same options.")
