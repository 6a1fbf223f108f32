"""daslice beside its peers: one run, one core, float64, compilation excluded and shown apart."""

import os
import tempfile
from collections.abc import Callable

os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})  # before any library starts its threads
cold_cache = tempfile.TemporaryDirectory()
os.environ["DASLICE_CACHE_DIR"] = cold_cache.name

import numpy as np  # noqa: E402

import daslice  # noqa: E402
import floor  # noqa: E402
import peers  # noqa: E402
from daslice.kernels.method import Method  # noqa: E402
from daslice.study.problems import inverse, logistic  # noqa: E402
from measuring import DATA, heading, measured, seconds_a_call, table_head, timed  # noqa: E402
from ours import chain_of, run_chain  # noqa: E402

H_REF, ELLIPTICAL = peers.H_REF, Method("elliptical")


def inverse_problem() -> None:
    fast, slow = inverse.build(), inverse.build(engine="numpy")
    seconds, warm = timed(lambda: chain_of(fast, [H_REF], ELLIPTICAL, 2000))
    peers.compile_seconds["daslice elliptical and the inverse problem"] = seconds
    warm.advance(1)
    plain = run_chain(fast, [H_REF], ELLIPTICAL, 500_000)
    delayed = {k: run_chain(fast, [2.0**-k, H_REF], ELLIPTICAL, 500_000) for k in (5, 6, 7)}
    k, best = max(delayed.items(), key=lambda item: item[1].rate)
    jax = peers.blackjax_elliptical(fast, warm.x, 60_000)
    tiny = {
        subchain: peers.tinyda_delayed(fast, warm.x, 2.0**-6, subchain, steps)
        for subchain, steps in ((1, 30_000), (10, 6_000), (50, 1_500))
    }
    subchain, tiny_best = max(tiny.items(), key=lambda item: item[1].rate)
    numpy_plain = run_chain(slow, [H_REF], ELLIPTICAL, 80_000)
    numpy_best = run_chain(slow, [2.0**-6, H_REF], ELLIPTICAL, 80_000)
    adaptive = run_chain(fast, [2.0**-6, H_REF], Method("elliptical", adapt=True), 200_000, 20_000)

    steps = f"{1e6 * plain.step_time:.1f} µs a step against {1e6 * jax.step_time:.0f} µs"
    detail = f"{steps}; our NumPy engine {1e6 * numpy_plain.step_time:.0f} µs"
    measured(
        "Inverse, plain elliptical, steps a second, over BlackJAX",
        jax.step_time / plain.step_time,
        "×",
        detail,
    )
    detail = f"{best.rate:,.0f} at h = 2^-{k} against {jax.rate:.0f}"
    measured(
        "Inverse, best DA level, n_eff a second, over BlackJAX", best.rate / jax.rate, "×", detail
    )
    detail = f"tinyDA {tiny_best.rate:.0f}, at its best subchain length, {subchain}"
    measured("The same, over tinyDA", best.rate / tiny_best.rate, "×", detail)
    for engine, one, other in (("compiled", plain, best), ("NumPy", numpy_plain, numpy_best)):
        detail = f"a step takes {1e6 * other.step_time:.1f} µs against {1e6 * one.step_time:.1f} µs"
        detail += f"; ± {np.hypot(one.n_eff_error, other.n_eff_error):.0%}"
        measured(
            f"Inverse, best relative efficiency, {engine} engine",
            other.rate / one.rate,
            "×",
            detail,
        )
    with_setup = adaptive.rate_with_setup / plain.rate_with_setup
    detail = f"{adaptive.rate:,.0f} a second; {with_setup:.0f}× with burn-in"
    measured(
        "Inverse, `adapt=True`, n_eff of f a second, over plain",
        adaptive.rate / plain.rate,
        "×",
        detail,
    )
    floor.record_inverse(fast, plain, best)


def logistic_regression() -> None:
    problem = logistic.build(DATA)
    signed, x = problem.log_likelihood_at.args[0], problem.x0
    textbook = seconds_a_call(lambda: np.logaddexp(0, -signed @ x).sum(), 50)
    plain = run_chain(problem, [0.0], Method("hit-and-run", 0.1), 60_000, 2000, worst_x=True)
    ours = plain.seconds / plain.evaluations
    detail = f"{1e6 * ours:.0f} µs, all of a step's work included, against {1e6 * textbook:.0f} µs"
    measured(
        "Logistic, an exact evaluation inside a chain, over `logaddexp`",
        textbook / ours,
        "×",
        detail,
    )

    adaptive = run_chain(problem, [0.95, 0.0], Method("elliptical", adapt=True), 20_000, 2000, True)
    exact, variance = problem.log_likelihood_at(0.0), float(problem.prior.cov)
    others = {
        "plain hit-and-run": plain,
        "BlackJAX NUTS": peers.blackjax_nuts(signed, problem, 2000),
        "zeus": peers.zeus_ensemble(lambda y: exact(y) - y @ y / (2 * variance), x, 0.01, 200, 800),
    }
    for name, other in others.items():
        with_setup = adaptive.rate_with_setup / other.rate_with_setup
        detail = f"{adaptive.rate:,.0f} against {other.rate:.0f}; {with_setup:.0f}× with burn-in"
        measure = f"Logistic, `adapt=True`, worst coordinate's n_eff a second, over {name}"
        measured(measure, adaptive.rate / other.rate, "×", detail)
    floor.record_logistic(signed, ours)


def correction_alone() -> None:
    for engine, draws in (("compiled", 100_000), ("numpy", 8000)):
        problem = logistic.build(DATA, engine=engine)
        plain = run_chain(problem, [0.0], Method("hit-and-run", 0.1), draws)
        corrected = run_chain(problem, [0.95, 0.0], Method("hit-and-run", 0.1, "correction"), draws)
        with_setup = corrected.rate_with_setup / plain.rate_with_setup
        detail = (
            f"a step takes {1e6 * corrected.step_time:,.0f} µs against "
            f"{1e6 * plain.step_time:,.0f} µs; {with_setup:.1f}× with burn-in; "
            f"± {np.hypot(plain.n_eff_error, corrected.n_eff_error):.0%}"
        )
        measure = f"Logistic, h = 0.95, correction alone, n_eff of f a second, {engine} engine"
        measured(measure, corrected.rate / plain.rate, "×", detail)


def python_likelihood() -> None:
    calls = 0

    def log_likelihood(x: np.ndarray) -> float:
        nonlocal calls
        calls += 1
        return -2.0 * (x @ x)

    point = np.ones(10)
    bare = seconds_a_call(lambda: log_likelihood(point), 20_000)

    def overhead(seconds_of: Callable[[], float]) -> float:
        before, seconds = calls, seconds_of()
        return 1e6 * (seconds / (calls - before) - bare)

    def whole_call(sampler: str, draws: int) -> float:
        options = {"prior": daslice.Gaussian(0, 1), "sampler": sampler, "chains": 1, "seed": 0}
        options |= {"width": 0.3 if sampler == "metropolis" else 1.0, "progress": False}
        return timed(lambda: daslice.sample(log_likelihood, point, draws=draws, **options))[0]

    def zeus_seconds() -> float:
        run = peers.zeus_ensemble(log_likelihood, point, 0.1, 10, 1500)
        return run.seconds + run.setup_seconds

    ours = {}
    for sampler in ("elliptical", "hit-and-run", "polar", "metropolis"):
        whole_call(sampler, 30_000)
        ours[sampler] = overhead(lambda name=sampler: whole_call(name, 100_000))
    theirs = {
        "zeus": overhead(zeus_seconds),
        "tinyDA": overhead(lambda: peers.tinyda_seconds(log_likelihood, 10, 20_000)),
    }
    detail = ", ".join(f"{name} {value:.1f}" for name, value in (ours | theirs).items())
    measure = (
        "A Python likelihood, d = 10: overhead an evaluation, worst sampler, diagnostics included"
    )
    measured(measure, max(ours.values()), " µs", detail)


heading("blackjax", "jax", "tinyDA", "zeus-mcmc")
table_head()
inverse_problem()
logistic_regression()
correction_alone()
python_likelihood()
print("\nCompilation:", "; ".join(f"{k} {v:.1f} s" for k, v in peers.compile_seconds.items()), "\n")
floor.show()
