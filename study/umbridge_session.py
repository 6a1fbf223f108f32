"""Speak the UM-Bridge protocol to a server."""

import functools
import json
import os
import re
import time
from types import ModuleType
from typing import Any
from urllib.parse import urlsplit

import numpy as np
from numpy.typing import NDArray

from daslice.kernels.errors import InputError, SamplingError
from daslice.kernels.target.failures import TimedOut, Unreachable
from daslice.study.model import host
from daslice.study.umbridge_queue import Silent, answer_in_time

_PROTOCOL_VERSION = 1.0
_CONNECT_SECONDS = 10.0
_LOOPBACK = {"localhost", "127.0.0.1", "::1"}
_PAUSES = (0.5, 1, 2, 4, 8, 16)  # in seconds, between the tries of a request during an outage
_UNAVAILABLE = {408, 429, 502, 503, 504}  # what a proxy answers in its server's place


class Session:
    """One thread's session with a model."""

    def __init__(self, url: str, model: str, config: dict[str, Any], timeout: float) -> None:
        self.pid = os.getpid()
        self.name = f"The UM-Bridge model {model!r} at {url}"
        self._url = url
        self._timeout = min(timeout, host.timeout or timeout)
        self._last_answered: dict[str, Any] | None = None  # an evaluation's request
        self._subject = {"name": model, "config": config}
        self._requests = _import_requests()
        # The C++ server gives each open connection one of its 8 threads, and delays all answers
        # but the first by 30 ms. Only TLS, which a proxy ends, makes a connection worth keeping.
        self._keeps_alive = urlsplit(url).scheme == "https"
        self._http = self._new_http()
        self._has_answered = self._was_reached = False
        version, models = self._ask("Info", None, "protocolVersion", "models")
        if version != _PROTOCOL_VERSION:
            raise Unreachable(f"{self.name} speaks protocol {version}, not {_PROTOCOL_VERSION}.")
        if model not in models:
            raise InputError(f"{self.name} does not exist. The server offers {models}.")
        (self._input_sizes,) = self._ask("InputSizes", self._subject, "inputSizes")

    def evaluate(self, x: NDArray[np.float64]) -> NDArray[np.float64]:
        sizes = self._input_sizes
        if x.shape != (sum(sizes),):
            raise InputError(
                f"{self.name} takes {sum(sizes)} values (input sizes {sizes}), "
                f"but x has shape {x.shape}."
            )
        if not np.isfinite(x).all():
            raise SamplingError(f"{self.name} cannot be sent x = {x}, which is not finite.")
        inputs = [part.tolist() for part in np.split(x, np.cumsum(sizes)[:-1])]
        body, began = {**self._subject, "input": inputs}, time.monotonic()
        (output,) = self._ask("Evaluate", body, "output")
        if time.monotonic() - began < self._timeout:
            self._last_answered = body
        try:
            return np.array([float(value) for vector in output for value in vector])
        except (TypeError, ValueError) as error:
            raise SamplingError(
                f"{self.name} returned {output!r:.200} at x = {x}, not lists of numbers. "
                "Some servers write null (None) for NaN and infinity alike."
            ) from error

    def _ask(self, endpoint: str, body: dict[str, Any] | None, *fields: str) -> list[Any]:
        response = self._send_patiently(endpoint, body)
        text = response.content.decode("utf-8", "replace")
        answer = _parse(text)
        if response.ok and "error" not in answer and all(field in answer for field in fields):
            return [answer[field] for field in fields]
        is_of_the_point = response.ok or response.status_code == 500
        if isinstance(error := answer.get("error"), dict):
            is_of_the_point = error.get("type") not in ("ModelNotFound", "UnsupportedFeature")
            cause = f"{error.get('type')}: {error.get('message')}"
        elif response.status_code >= 500:
            cause = f"HTTP {response.status_code} {text[:200]!r}. See the server's log."
        else:
            cause = f"HTTP {response.status_code} {text[:200]!r} is not a UM-Bridge answer."
        kind = SamplingError if endpoint == "Evaluate" and is_of_the_point else Unreachable
        raise kind(f"{self.name} failed on /{endpoint}: {cause}")

    def _send_patiently(self, endpoint: str, body: dict[str, Any] | None) -> Any:
        """Sit out a short outage. An address that has never answered is more likely wrong."""
        for pause in _PAUSES:
            try:
                return self._send(endpoint, body)
            except Unreachable as error:
                if isinstance(error, Silent) or not self._was_reached:
                    raise
            host.wait_untimed(pause)
        try:
            return self._send(endpoint, body)
        except Unreachable as error:
            error.args = (f"{error} It was tried again for {sum(_PAUSES):.0f} s.",)
            raise

    def _send(self, endpoint: str, body: dict[str, Any] | None) -> Any:
        # A server may close an idle connection just as we use it, so that earns a second try.
        may_be_stale, self._has_answered = self._has_answered, False
        try:
            response = self._answer_in_time(endpoint, body)
        except (Silent, TimedOut) as error:
            self._http = self._new_http()  # the old one is still waiting
            raise type(error)(
                f"{self.name} gave no answer to /{endpoint} within {self._timeout:g} s. {error}. "
                "Raise timeout= if the model needs longer."
            ) from None
        except self._requests.RequestException as error:
            cause = _root_cause(error)
            if may_be_stale and isinstance(cause, ConnectionError):
                return self._send(endpoint, body)
            problem = "lost its connection" if endpoint == "Evaluate" else "cannot be reached"
            raise Unreachable(f"{self.name} {problem} ({cause}). Is the server running?") from error
        if not self._keeps_alive:
            self._http.close()  # in case the server ignores the header
        self._has_answered, self._was_reached = self._keeps_alive, True
        if response.status_code in _UNAVAILABLE:
            raise Unreachable(
                f"{self.name} is unavailable: HTTP {response.status_code} {response.text[:200]!r}."
            )
        return response

    def _answer_in_time(self, endpoint: str, body: dict[str, Any] | None) -> Any:
        def send_control() -> Any:
            with self._new_http() as http:
                return self._request(http, "Evaluate", self._last_answered)

        send = functools.partial(self._request, self._http, endpoint, body)
        control = send_control if self._last_answered else None
        return answer_in_time(send, control, self._timeout, sum(_PAUSES))

    def _request(self, http: Any, endpoint: str, body: dict[str, Any] | None) -> Any:
        longest = 4 * self._timeout + 2 * sum(_PAUSES) + 1  # after `answer_in_time` has given up
        return http.request(
            "GET" if body is None else "POST",
            f"{self._url}/{endpoint}",
            json=body,
            timeout=(min(_CONNECT_SECONDS, self._timeout), longest),
        )

    def _new_http(self) -> Any:
        http = self._requests.Session()
        http.trust_env = urlsplit(self._url).hostname not in _LOOPBACK  # no proxy reaches these
        if not self._keeps_alive:
            http.headers["Connection"] = "close"
        return http


def _import_requests() -> ModuleType:
    try:
        import requests
    except ImportError as error:
        raise InputError(
            "UMBridge needs the requests package. Install daslice's umbridge extra: "
            "pip install '.[umbridge]' in the project's folder."
        ) from error
    return requests


def _parse(text: str) -> dict[str, Any]:
    try:
        answer = json.loads(text)
    except ValueError:
        try:  # the Python server writes inf and nan as Python prints them
            answer = json.loads(re.sub(r"\bnan\b", "NaN", re.sub(r"\binf\b", "Infinity", text)))
        except ValueError:
            return {}
    return answer if isinstance(answer, dict) else {}


def _root_cause(error: BaseException) -> BaseException:
    """The socket's own error, which requests and urllib3 wrap several times."""
    while not isinstance(error, ConnectionError | TimeoutError) and (
        inner := error.__cause__ or error.__context__
    ):
        error = inner
    return error
