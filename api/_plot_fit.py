"""`daslice.plot_fit`."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from numpy.typing import ArrayLike, NDArray

from daslice.figures.fit import fit_figure
from daslice.kernels.errors import InputError
from daslice.kernels.target.numbers import numbers
from daslice.workflows.results.outputs import DATA, OUTPUTS, SD

_MOST_DRAWS, _FEWEST_DRAWS, _MOST_NUMBERS = 4000, 200, 20_000_000


def plot_fit(
    result: xr.Dataset, *, data: ArrayLike | None = None, x: ArrayLike | None = None
) -> Figure:
    """The data with the posterior's bands, and the residuals below. Save it with `savefig`.

    `result` comes from `infer(..., outputs=True)`. It holds the data of `gaussian_noise`; for a
    `forward_model`, give them as `data`. `x` places the outputs on the horizontal axis, such as
    their times. A table of outputs is drawn as several series, along its longest axis or along
    the one that `x` fits.
    """
    if not isinstance(result, xr.Dataset) or not {"chain", "draw"} <= set(result.dims):
        raise InputError("plot_fit takes the dataset that infer returns")
    if OUTPUTS not in result.coords:
        raise InputError(
            "the result holds no outputs. Build the likelihood with daslice.gaussian_noise or "
            "daslice.forward_model, and call infer with outputs=True."
        )
    kept = result[OUTPUTS].variable.transpose("chain", "draw", ...)
    if not kept.size:
        raise InputError("the result has no draws to plot")
    shape, count = kept.shape[2:], kept.shape[0] * kept.shape[1]
    most = int(np.clip(_MOST_NUMBERS * count // kept.size, _FEWEST_DRAWS, _MOST_DRAWS))
    chosen = np.divmod(np.linspace(0, count - 1, min(most, count)).astype(int), kept.shape[1])

    def spread(name: str) -> NDArray[Any]:
        """Over the draws and the outputs, without a copy."""
        return result[name].variable.set_dims(dict(kept.sizes)).values

    if data is not None:
        data = _like_outputs(numbers(data, "data", kept.dtype.kind == "c"), shape)
    elif DATA in result.coords:
        data = spread(DATA)[0, 0]
    sd = spread(SD)[chosen] if SD in result.coords else None
    label = getattr(x, "name", None) or ("index" if x is None else "x")
    return fit_figure(kept.values[chosen], sd, data, *_places(x, shape), str(label))


def _like_outputs(data: NDArray[Any], shape: tuple[int, ...]) -> NDArray[Any]:
    if data.squeeze().shape != tuple(n for n in shape if n != 1):
        raise InputError(f"data must have the outputs' shape, {shape}, not {data.shape}")
    return data.reshape(shape)


def _places(x: Any, shape: tuple[int, ...]) -> tuple[NDArray[Any], int]:
    """A place for each output, and the axis that a series runs along."""
    shape = shape or (1,)
    axis = int(np.argmax(shape))
    places = np.arange(shape[axis]) if x is None else np.atleast_1d(x)
    if places.dtype.kind == "O":  # such as Python's dates
        places = xr.DataArray(places).values
    if places.dtype.kind not in "iufM" or not np.isfinite(places).all():
        raise InputError("x must hold finite numbers or dates")
    if places.shape == shape:
        return places, axis
    if places.ndim != 1 or len(places) not in shape:
        raise InputError(
            f"x must have the outputs' shape, {shape}, or run along one of their axes, "
            f"but its shape is {places.shape}"
        )
    axis = shape.index(len(places))
    return np.broadcast_to(places.reshape(-1, *[1] * (len(shape) - axis - 1)), shape), axis
