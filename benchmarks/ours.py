"""One daslice chain, on its own clock."""

from daslice.kernels.chain import Chain, ChainSpec
from daslice.kernels.diagnostics import estimate
from daslice.kernels.kernel import Target
from daslice.kernels.method import Method
from daslice.kernels.target.gaussian import prior_frame
from daslice.kernels.target.quantities import Quantities
from daslice.study.problem import Problem
from measuring import Run, smallest_n_eff


def chain_of(
    problem: Problem, levels: list[float], method: Method, burn_in: int, seed: int = 1
) -> Chain:
    prior = prior_frame(problem.prior, len(problem.x0))
    target = Target(tuple(map(problem.log_likelihood_at, levels)), prior)
    quantities = Quantities(problem.quantity, problem.x0)
    return Chain(ChainSpec(target, method, problem.x0, (seed,), burn_in, quantities))


def run_chain(
    problem: Problem,
    levels: list[float],
    method: Method,
    draws: int,
    burn_in: int = 2000,
    worst_x: bool = False,
) -> Run:
    """n_eff is of f, or with `worst_x` of the slowest coordinate."""
    chain = chain_of(problem, levels, method, burn_in)
    trace, costs = chain.advance(draws, thin=1 if worst_x else draws), chain.costs()
    of_f = estimate(trace["f"].T)
    n_eff = smallest_n_eff(trace["x"][None]) if worst_x else of_f.n_eff
    return Run(
        costs["wall_time"],
        draws,
        n_eff,
        costs["burn_in_cpu_time"],
        costs["exact_evals"],
        of_f.n_eff_error,
    )
