"""One inference, from opening its folder and its workers to its result."""

import functools
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from threadpoolctl import ThreadpoolController

from daslice.kernels.arrays import Array
from daslice.kernels.inference.settings import Goal, Settings
from daslice.kernels.inference.state import State
from daslice.workflows.cluster.isolation import evaluator_if_needed
from daslice.workflows.cluster.where import Where
from daslice.workflows.inference.calls import Calls, Reporter
from daslice.workflows.inference.checkpoint import Checkpoint
from daslice.workflows.inference.dispatch import (
    Answers,
    Batches,
    Dispatch,
    OneByOne,
    results_or_errors,
    vectorized,
)
from daslice.workflows.inference.folder import QUANTITIES, open_folder
from daslice.workflows.inference.known import Known, learn_known
from daslice.workflows.inference.likelihoods import call, call_vectorized
from daslice.workflows.inference.model import InferredModel
from daslice.workflows.inference.result import Result, result_of
from daslice.workflows.inference.resuming import resumed
from daslice.workflows.inference.sampling import Sampling
from daslice.workflows.inference.stored_answer import stored_answer
from daslice.workflows.inference.stored_run import StoredRun
from daslice.workflows.inference.users_pool import UsersPool

if TYPE_CHECKING:
    from daslice.workflows.cluster.evaluator import Evaluator


@dataclass(frozen=True)
class Execution:
    """How a run is carried out. Only its budget affects the draws."""

    where: Where
    timeout: float | None
    threads: int | None
    out: Path | None
    is_seeded: bool
    budget: float  # max_evals
    pool: Any = None  # the user's own


def run_inference(
    model: InferredModel,
    goal: Goal,
    execution: Execution,
    progress: Reporter,
    known: Known | None = None,
    settings: Settings | None = None,
) -> Result:
    """An error carries what there is as `draws`."""
    settings = settings or Settings()
    with ExitStack() as stack:
        folder = None
        if execution.out is not None:
            folder = stack.enter_context(
                open_folder(execution.out, model, goal, execution.is_seeded, execution.timeout)
            )
        workers = _workers(model, execution, progress, stack)
        users = stack.enter_context(own_arithmetic(execution.threads))
        dispatch = _dispatch(model, workers, users, stack)
        calls = Calls(model, folder, dispatch, users, execution.budget, progress)
        stack.callback(calls.table.close)
        if folder is None:
            start = Checkpoint(State.new(calls, goal, settings, model.space.starts()), calls.ledger)
            if known:
                learn_known(known, start.state, calls, model, progress.note)
            return _run(Sampling(model, calls, start, progress), goal.n_eff, None)
        model.quantities.keep_in(folder.path / QUANTITIES, stack)
        folder.verify(calls.fresh, progress.note)
        start, is_renewed = resumed(folder, calls, model.space, settings, progress.note)
        folder.update(**folder.settings)
        sampling = Sampling(model, calls, start, progress)
        try:
            found = stored_answer(folder, sampling, goal.n_eff) if is_renewed else None
            if found is None:
                if is_renewed:
                    folder.update(draws_have_state=False, ending=folder.ending())
                if known:
                    learn_known(known, start.state, calls, model, progress.note)
                found = _run(sampling, goal.n_eff, StoredRun(folder, sampling, goal.n_eff))
        except BaseException as error:
            with suppress(Exception):
                folder.update(ended_in_failure=isinstance(error, Exception))
            if folder.journal.count:
                error.add_note("The evaluations are stored, and the same call goes on from them.")
            raise
        folder.update(ended_in_failure=False)
        return found


def _run(sampling: Sampling, n_eff: int, stored: StoredRun | None) -> Result:
    try:
        sampling.run(n_eff, stored.after_step if stored else lambda: None)
    except BaseException as error:
        vars(error)["draws"], sampling.shortfall = None, "the run was interrupted"
        with suppress(Exception):
            if sampling.has_draws or sampling.state.checked:
                so_far = stored.result() if stored else result_of(sampling, n_eff)
                vars(error)["draws"] = so_far.draws
                error.add_note("The draws made so far are this exception's attribute `draws`.")
        raise
    return stored.finish() if stored else result_of(sampling, n_eff)


def _workers(
    model: InferredModel, execution: Execution, progress: Reporter, stack: ExitStack
) -> "Evaluator | UsersPool | None":
    """None for a model that runs in this process."""
    if execution.pool is not None:
        return stack.enter_context(closing(UsersPool(execution.pool, model.subject)))
    return stack.enter_context(
        evaluator_if_needed(
            model.subject,
            execution.where,
            rejects_failures=model.rejects_failures,
            timeout=execution.timeout,
            threads=execution.threads,
            note=progress.note,
        )
    )


def _dispatch(
    model: InferredModel,
    workers: "Evaluator | UsersPool | None",
    users: Callable[[], Any],
    stack: ExitStack,
) -> Dispatch | None:
    """None for a model that is simply called."""
    key, space = model.keys[-1], model.space
    mapper = workers if isinstance(workers, UsersPool) and not workers.takes_single_jobs else None

    def here(*arguments: Any) -> Any:
        with users():
            return call_vectorized(model.subject, *arguments)

    def label_of(rows: Array) -> str:
        return space.show(rows[0]) + (" or another point" if len(rows) > 1 else "")

    def evaluate_parts(parts: Sequence[Array]) -> Iterator[Any]:
        jobs = [(key, space.batch(list(space.arguments(rows))), len(rows)) for rows in parts]
        if workers is None:
            return results_or_errors(functools.partial(here, *job) for job in jobs)
        if mapper:
            return mapper.map(call_vectorized, jobs)
        pairs = zip(jobs, map(label_of, parts), strict=True)
        sent = [workers.submit(call_vectorized, *job, label=label) for job, label in pairs]
        return results_or_errors(future.result for future in sent)

    def evaluate(rows: Array) -> Answers:
        if model.is_vectorized:
            return vectorized(evaluate_parts, workers.slots if workers else 1, rows)
        assert mapper
        return enumerate(mapper.map(call, [(key, p) for p in space.arguments(rows)]))

    if model.is_vectorized or mapper:
        return stack.enter_context(closing(Batches(evaluate)))
    if workers is None:
        return None
    return OneByOne(
        lambda row: workers.submit(call, key, space.argument(row), label=space.show(row))
    )


@contextmanager
def own_arithmetic(threads: int | None) -> Iterator[Callable[[], Any]]:
    """One BLAS thread, so that sums round alike, and no NumPy warnings about our own overflows.

    Yields a context in which the user's settings hold again.
    """
    pools, errors = ThreadpoolController(), np.geterr()
    blas = pools.select(user_api="blas")
    theirs = {library["prefix"]: library["num_threads"] for library in blas.info()}
    restored = functools.partial(pools.limit, limits=threads or theirs)
    must_restore = threads is not None or max(theirs.values(), default=1) > 1

    @contextmanager
    def users() -> Iterator[None]:
        with np.errstate(**errors), restored() if must_restore else ExitStack():
            yield

    with blas.limit(limits=1), np.errstate(all="ignore"):
        yield users
