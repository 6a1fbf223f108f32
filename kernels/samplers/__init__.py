"""The transitions. A new sampler is one module of this package and one line of this registry."""

from daslice.kernels.samplers import elliptical, hit_and_run, ideal, metropolis, polar
from daslice.kernels.samplers.sampler import Sampler

SAMPLERS: dict[str, Sampler] = {
    "elliptical": elliptical.SAMPLER,
    "hit-and-run": hit_and_run.SAMPLER,
    "polar": polar.SAMPLER,
    "metropolis": metropolis.SAMPLER,
    "ideal": ideal.SAMPLER,
}
