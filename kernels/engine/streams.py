"""The random numbers of one walker."""

import ctypes
import json

import numpy as np

from daslice.kernels.engine.layout import Layout


class Streams:
    """Two of them, so that the size of a block of directions does not change the chain."""

    def __init__(self, layout: Layout, seed: np.random.SeedSequence) -> None:
        self._layout, self.blocks = layout, 0
        self.uniforms, self._normals = map(np.random.default_rng, seed.spawn(2))
        self._block_start = self._normals.bit_generator.state
        settings, generator = layout.plane.settings, self.uniforms.bit_generator.ctypes
        settings["next_uniform"] = ctypes.cast(generator.next_double, ctypes.c_void_p).value
        settings["generator"] = generator.state_address

    def draw_directions(self) -> float:
        kernel, plane, dim = self._layout.kernel, self._layout.plane, self._layout.dim
        self._block_start = self._normals.bit_generator.state
        rows = len(plane.directions)
        if kernel.along_axes:
            turns = self.blocks * rows + np.arange(rows) - kernel.lines_before_axes
            whitened = np.zeros((rows, dim))
            whitened[np.arange(rows), turns % dim] = 1.0
            whitened[turns < 0] = self._normals.standard_normal(((turns < 0).sum(), dim))
        else:
            whitened = self._normals.standard_normal((rows, dim))
        self._layout.write_directions(whitened)
        if kernel.student_reference:
            plane.chi_squares[:] = self._normals.chisquare(kernel.tail + dim, rows)
        self.blocks += 1
        return 0.0

    def state(self) -> str:
        return json.dumps([self.uniforms.bit_generator.state, self._block_start])

    def restore(self, state: str, blocks: int) -> None:
        self.uniforms.bit_generator.state, self._normals.bit_generator.state = json.loads(state)
        self.blocks = max(blocks - 1, 0)
        if blocks:
            self.draw_directions()
