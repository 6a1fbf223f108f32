import math
import socket
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer

import cloudpickle
import numpy as np
import pytest
from scipy import stats

import daslice
from daslice.kernels.errors import InputError, SamplingError
from daslice.kernels.target.failures import is_failure
from daslice.study.umbridge import UMBridge
from truths import assert_follows, infer

SERVER = """
import os, socket, time
import umbridge
from aiohttp import web

class Model(umbridge.Model):
    def __init__(self, name, output_sizes, function):
        super().__init__(name)
        self.output_sizes, self.function = output_sizes, function
    def get_input_sizes(self, config): return [2, 1]
    def get_output_sizes(self, config): return self.output_sizes
    def supports_evaluate(self): return True
    def __call__(self, inputs, config): return self.function(inputs, config)

# serve_models has no host argument and would bind every interface.
listener = socket.create_server(("127.0.0.1", 0))
run_app = web.run_app
web.run_app = lambda app, port: run_app(app, sock=listener, print=None)
print(listener.getsockname()[1], flush=True)
umbridge.serve_models([
    Model("posterior", [1], lambda x, config: [[config.get("h", 1) * sum(x[0]) - x[1][0]]]),
    Model("forward", [1, 2], lambda x, config: x[::-1]),
    Model("constant", [1], lambda x, config: [[float(config["value"])]]),
    Model("raises", [1], lambda x, config: 1 / 0),
    Model("misshapen", [1], lambda x, config: [[1.0, 2.0]]),
    Model("slow", [1], lambda x, config: time.sleep(1) or [[0.0]]),
    Model("sleeps", [1], lambda x, config: time.sleep(x[1][0]) or [[x[1][0]]]),
    Model("dies", [1], lambda x, config: os._exit(1)),
], max_workers=2)
"""
X = np.array([1.0, 2.0, 4.0])


@contextmanager
def real_server():
    pytest.importorskip("umbridge")
    command = [sys.executable, "-c", SERVER]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        try:
            yield f"http://127.0.0.1:{int(process.stdout.readline())}"
        finally:
            process.kill()


@pytest.fixture(autouse=True)
def short_pauses(monkeypatch):
    monkeypatch.setattr("daslice.study.umbridge_session._PAUSES", (0.01,) * 3)


@pytest.fixture(scope="module")
def url():
    with real_server() as address:
        yield address


@contextmanager
def scripted_server(output, statuses=()):
    """Serves one connection at a time. Yields its URL and the client ports that it has seen.

    The first evaluations get `statuses`.
    """
    ports, statuses = set(), iter(statuses)
    answers = {
        "/Info": '{"protocolVersion": 1.0, "models": ["m"]}',
        "/InputSizes": '{"inputSizes": [3]}',
        "/Evaluate": output,
    }

    class Handler(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"

        def do_POST(self):
            ports.add(self.client_address[1])
            self.rfile.read(int(self.headers.get("Content-Length", 0)))
            self.send_response(next(statuses, 200) if self.path == "/Evaluate" else 200)
            self.send_header("Content-Length", len(answers[self.path]))
            self.end_headers()
            self.wfile.write(answers[self.path].encode())

        do_GET = do_POST

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}", ports
        finally:
            server.shutdown()


def test_single_output_is_the_log_likelihood(url):
    assert UMBridge(url + "/", "posterior")(X) == -1.0
    assert UMBridge(url, "posterior", {"h": np.int64(3)})(X) == 5.0
    assert UMBridge.external is True


def test_outputs_are_concatenated_exactly(url):
    seen = []
    model = UMBridge(url, "forward", log_likelihood=lambda outputs: seen.append(outputs) or -2)
    assert model(X / 3) == -2.0
    assert seen[0].tolist() == [4 / 3, 1 / 3, 2 / 3]


def test_outputs_that_are_not_finite(url):
    assert UMBridge(url, "constant", {"value": "-inf"})(X) == -math.inf
    assert math.isnan(UMBridge(url, "constant", {"value": "nan"})(X))


def test_pickles_after_use(url):
    model = UMBridge(url, "forward", log_likelihood=lambda outputs: -outputs.sum())
    assert model(X) == cloudpickle.loads(cloudpickle.dumps(model))(X) == -7.0


def test_threads_get_their_own_answers(url):
    with ThreadPoolExecutor(4) as pool:
        values = list(pool.map(UMBridge(url, "posterior"), [k * X for k in range(40)]))
    assert values == [-k for k in range(40)]


@pytest.mark.parametrize(
    ("model", "x", "error", "cause"),
    [
        ("typo", X, InputError, "does not exist.*'posterior'"),
        ("posterior", X[:2], InputError, r"takes 3 values \(input sizes \[2, 1\]\)"),
        ("posterior", X * np.inf, SamplingError, "not finite"),
        ("forward", X, InputError, "returns 3 values.*log_likelihood="),
        ("raises", X, SamplingError, "HTTP 500"),
        ("misshapen", X, SamplingError, "InvalidOutput"),
    ],
)
def test_errors_name_url_and_cause(url, model, x, error, cause):
    with pytest.raises(error, match=f"{url}.*{cause}"):
        UMBridge(url, model)(x)


def test_slow_model_times_out(url):
    with pytest.raises(SamplingError, match=rf"{url} gave no answer .* within 0\.3 s"):
        UMBridge(url, "slow", timeout=0.3)(X)


def test_only_the_slow_point_is_to_blame_and_never_one_in_the_queue():
    """Each slow point holds one of the server's two workers."""
    with real_server() as url:
        model = UMBridge(url, "sleeps", timeout=0.5)
        assert [model([0, 0, seconds]) for seconds in (0, 0.6)] == [0, 0.6]
        for seconds, is_to_blame in ((60, True), (60, False), (0, False)):
            with pytest.raises(SamplingError, match="gave no answer") as caught:
                model([0, 0, seconds])
            assert is_failure(caught.value) == is_to_blame


@pytest.mark.filterwarnings("ignore::daslice.DasliceWarning")
def test_the_runs_own_timeout_does_not_blame_a_point_that_waits():
    with real_server() as url, ThreadPoolExecutor(2) as others:
        model = UMBridge(url, "sleeps")
        for _ in range(2):
            others.submit(model, [0, 0, 4])
        prior = {"a": (0, 1), "b": (0, 1), "seconds": 0}
        result = daslice.infer(model, prior, max_evals=5, on_failure="reject", timeout=1)
    assert result.attrs["failed_evals"] == 0


def test_server_that_dies_mid_run():
    with real_server() as url:
        bystander = UMBridge(url, "posterior")
        assert bystander(X) == -1.0
        for model in (UMBridge(url, "dies"), bystander):
            with pytest.raises(SamplingError, match=f"{url} lost its connection") as caught:
                model(X)
            assert not is_failure(caught.value)


@pytest.mark.parametrize(("listens", "cause"), [(False, "cannot be reached"), (True, "no answer")])
def test_dead_or_silent_server_fails_at_the_first_call(listens, cause):
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        if listens:
            held.listen()
        url = f"http://127.0.0.1:{held.getsockname()[1]}"
        model = UMBridge(url, "m", timeout=0.2)
        with pytest.raises(SamplingError, match=f"{url}.*{cause}"):
            model(X)


def test_no_connection_is_held_between_calls():
    """A server with a thread for each open connection would starve its other clients."""
    with scripted_server('{"output": [[-Infinity]]}') as (url, ports):
        models = [UMBridge(url, "m", timeout=5) for _ in range(2)]
        assert [model(X) for model in models * 2] == [-math.inf] * 4
    assert len(ports) == 8


@pytest.mark.parametrize(
    ("answer", "cause"), [("<html>", "not a UM-Bridge answer"), ('{"output": [[null]]}', "null")]
)
def test_unusable_answers(answer, cause):
    with scripted_server(answer) as (url, _), pytest.raises(SamplingError, match=cause):
        UMBridge(url, "m")(X)


@pytest.mark.parametrize("statuses", [[503] * 4, [502, 504, 429, 503], [404], [401]])
def test_a_proxys_answer_is_never_the_points_fault(statuses):
    with scripted_server('{"output": [[2]]}', statuses) as (url, _):
        model = UMBridge(url, "m")
        with pytest.raises(SamplingError, match=f"HTTP {statuses[-1]}") as caught:
            model(X)
        assert not is_failure(caught.value)
        assert model(X) == 2


@pytest.mark.filterwarnings("ignore::daslice.DasliceWarning")
def test_a_short_outage_is_sat_out_and_does_not_run_into_the_timeout():
    """The model's own process has the real pauses, which here add up to 3.5 s."""
    options = {"on_failure": "reject", "timeout": 3, "draws": 5, "burn_in": 0, "chains": 1}
    with scripted_server('{"output": [[2]]}', [200, 200, 200, 503, 503, 503]) as (url, _):
        result = daslice.sample(UMBridge(url, "m"), X, prior=daslice.Gaussian(0, 1), **options)
    assert result["failed_evals"].item() == 0


def test_missing_requests_names_the_extra(url, monkeypatch):
    monkeypatch.setitem(sys.modules, "requests", None)
    with pytest.raises(InputError, match="umbridge extra"):
        UMBridge(url, "posterior")(X)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"url": "no-scheme"}, "URL"), ({"timeout": 0}, "timeout"), ({"config": {"h": {1}}}, "JSON")],
)
def test_bad_arguments(url, options, message):
    with pytest.raises(InputError, match=message):
        UMBridge(**{"url": url, "model": "posterior"} | options)


def test_a_model_as_the_forward_map_of_named_parameters(url):
    """The server puts its second input first, so a is measured as 4, and b as 0."""
    noise = daslice.gaussian_noise(UMBridge(url, "forward"), [0.0, 4.0, 4.0], 1.0)
    result = infer(noise, {"a": stats.norm([0, 0], 1), "b": stats.norm()})
    assert_follows(result["a"][:, :, 1], stats.norm(2, 0.5**0.5))
    assert_follows(result["b"], stats.norm(0, 0.5**0.5))
