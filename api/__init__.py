"""Delayed-acceptance slice sampling. The names in `__all__` are the whole public interface."""

from importlib import import_module as _import_module
from importlib.metadata import version as _version
from typing import TYPE_CHECKING as _TYPE_CHECKING

if _TYPE_CHECKING:
    from daslice._estimate import estimate
    from daslice._infer import infer
    from daslice._load import load, load_traces
    from daslice._merge import merge
    from daslice._plot import plot
    from daslice._plot_fit import plot_fit
    from daslice._run import delayed, run
    from daslice._sample import sample
    from daslice._summary import summary
    from daslice._tune import tune
    from daslice.kernels.errors import DasliceError, DasliceWarning
    from daslice.kernels.target.forward import forward_model
    from daslice.kernels.target.gaussian import Gaussian
    from daslice.kernels.target.noise import gaussian_noise
    from daslice.kernels.target.prior_transform import PriorTransform
    from daslice.kernels.target.priors import Periodic
    from daslice.kernels.target.terms import linear_model
    from daslice.study.executable import Executable
    from daslice.study.problem import Problem
    from daslice.study.umbridge import UMBridge

__version__ = _version("daslice")
__all__ = [
    "DasliceError",
    "DasliceWarning",
    "Executable",
    "Gaussian",
    "Periodic",
    "PriorTransform",
    "Problem",
    "UMBridge",
    "delayed",
    "estimate",
    "forward_model",
    "gaussian_noise",
    "infer",
    "linear_model",
    "load",
    "load_traces",
    "merge",
    "plot",
    "plot_fit",
    "run",
    "sample",
    "summary",
    "tune",
]

# Imported on first use: Dask and matplotlib take seconds to load.
_MODULES = {
    "DasliceError": "kernels.errors",
    "DasliceWarning": "kernels.errors",
    "Executable": "study.executable",
    "Gaussian": "kernels.target.gaussian",
    "Periodic": "kernels.target.priors",
    "PriorTransform": "kernels.target.prior_transform",
    "Problem": "study.problem",
    "UMBridge": "study.umbridge",
    "delayed": "_run",
    "estimate": "_estimate",
    "forward_model": "kernels.target.forward",
    "gaussian_noise": "kernels.target.noise",
    "infer": "_infer",
    "linear_model": "kernels.target.terms",
    "load": "_load",
    "load_traces": "_load",
    "merge": "_merge",
    "plot": "_plot",
    "plot_fit": "_plot_fit",
    "run": "_run",
    "sample": "_sample",
    "summary": "_summary",
    "tune": "_tune",
}


def __getattr__(name: str) -> object:
    if name not in _MODULES:
        raise AttributeError(f"module 'daslice' has no attribute {name!r}")
    return getattr(_import_module(f"daslice.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
