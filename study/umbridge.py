"""A log-likelihood that a UM-Bridge server evaluates."""

import json
import math
import os
import re
import threading
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from daslice.kernels.errors import InputError
from daslice.study.umbridge_session import Session


class UMBridge:
    """The log-likelihood x -> float of `model` on the UM-Bridge server at `url`.

    x is split over the model's input vectors. The model's single output is the log-likelihood,
    unless `log_likelihood` is given to compute it from the concatenated outputs. `config` goes
    with every request, and `timeout` is the seconds that an evaluation may take.
    """

    external = True  # the work is done in another process, so only the wall clock sees it

    def __init__(
        self,
        url: str,
        model: str,
        config: Mapping[str, Any] | None = None,
        *,
        log_likelihood: Callable[[NDArray[np.float64]], float] | None = None,
        timeout: float = 600.0,
    ) -> None:
        if not re.match(r"https?://[^/]", url, re.IGNORECASE):
            raise InputError(f"A UM-Bridge URL looks like 'http://localhost:4242', not {url!r}.")
        if not 0 < timeout < math.inf:
            raise InputError(f"timeout must be a positive number of seconds, not {timeout!r}.")
        try:
            self.config = json.loads(
                json.dumps(dict(config or {}), default=_plain, allow_nan=False)
            )
        except (TypeError, ValueError) as error:
            raise InputError(f"The UM-Bridge config must be a JSON object: {error}.") from error
        self.url = url.rstrip("/")
        self.model = model
        self.log_likelihood = log_likelihood
        self.timeout = timeout
        self._per_thread = threading.local()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_per_thread"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _per_thread=threading.local())

    def __repr__(self) -> str:
        return f"UMBridge({self.url!r}, {self.model!r}, {self.config!r})"

    def outputs(self, x: ArrayLike | Mapping[str, ArrayLike]) -> NDArray[np.float64]:
        """The model's outputs, concatenated. Named parameters are sent in the prior's order."""
        connection = getattr(self._per_thread, "connection", None)
        if connection is None or connection.pid != os.getpid():  # a fork must not share a socket
            connection = Session(self.url, self.model, self.config, self.timeout)
            self._per_thread.connection = connection
        flat = np.concatenate([np.ravel(v) for v in x.values()]) if isinstance(x, Mapping) else x
        return connection.evaluate(np.asarray(flat, dtype=np.float64))

    def __call__(self, x: ArrayLike | Mapping[str, ArrayLike]) -> float:
        outputs = self.outputs(x)
        if self.log_likelihood is not None:
            return float(self.log_likelihood(outputs))
        if outputs.size != 1:
            raise InputError(
                f"{self._per_thread.connection.name} returns {outputs.size} values, not one "
                "log-likelihood. Pass log_likelihood=, a function of those values, or give the "
                "model to daslice.gaussian_noise."
            )
        return float(outputs[0])


def _plain(value: object) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise TypeError(f"{value!r} has no JSON form")
