"""The modes in a singly diagonally implicit Runge–Kutta step.

With τ = γΔt and the tableau divided by γ, stage i of a mode with the total rate r is

    Bᵢ = z + Σⱼ tableau[i, j] (Zⱼ − Bⱼ),      Zᵢ = (Bᵢ + τ vᵢ) / (1 + τ rᵢ).

Stages are never stored, which would take six times the memory: they follow from z and the vⱼ.
"""

import numpy as np

from fracfem.arrays import Array, Values
from fracfem.jit import compiled
from fracfem.memory.kernels import BLOCK, Update, add_multiple, block
from fracfem.memory.modes import Memory
from fracfem.model.local.terms import Response


class StagedStep:
    """One attempt at such a step. Nothing changes until `commit`.

    `rates` holds α + θ for each stage, if it is known beforehand and the same at all sites.
    """

    def __init__(self, memory: Memory, tau: float, tableau: Array, rates: Array | None) -> None:
        self._memory, self._tau, self._tableau = memory, tau, tableau
        self._inputs = np.empty((len(tableau), memory.size))
        self._done = 0
        self._uniform = rates if memory.shared else None
        if self._uniform is None:
            memory.settle()
            self._rates = np.empty_like(self._inputs)
        else:
            keep, gain = _tables(memory.rates[memory.rows, 0], self._uniform, tau, tableau)
            self._held, self._gains = memory.sums(keep, gain)

    def next_response(self) -> Response:
        """The `Response` of the stage that is due."""
        return self._memory.response(self._sums, self._tau)

    def record(self, inputs: Array, rate: Values) -> None:
        """Close the stage that is due."""
        self._inputs[self._done] = inputs
        if self._uniform is None:
            self._rates[self._done] = rate
        self._done += 1

    def commit(self, stage: int) -> None:
        """Move the modes to their values in this stage."""
        if self._uniform is None:
            self._replay(stage, np.empty((0, 0)))
            return
        uniform, tau, tableau, first = self._uniform, self._tau, self._tableau, _first_pair(stage)

        def tables(rates: Array) -> tuple[Array, Array]:
            keep, gain = _tables(rates, uniform, tau, tableau)
            return keep[stage], gain[first : first + stage + 1]

        self._memory.advance(Update(tables, self._inputs[: stage + 1]))

    def _sums(self, rate: Values) -> tuple[Values, Values]:
        stage = self._done
        if self._uniform is None:
            self._rates[stage], self._inputs[stage] = rate, 0.0
            sums = np.zeros((2, self._memory.size))
            self._replay(stage, sums)
            return sums[0], sums[1]
        gains = self._gains[_first_pair(stage) :]
        earlier = np.einsum("j...,j...->...", gains[:stage], self._inputs[:stage])
        return self._held[stage] + earlier, gains[stage]

    def _replay(self, stage: int, sums: Array) -> None:
        memory = self._memory
        tables = memory.state, memory.rates, memory.weights, memory.rows
        _sitewise(*tables, self._tau, self._tableau, stage, self._inputs, self._rates, sums)


def _first_pair(stage: int) -> int:
    return stage * (stage + 1) // 2


@compiled
def _tables(own: Array, rates: Array, tau: float, tableau: Array) -> tuple[Array, Array]:
    """Zᵢ = keep[i]·z + Σⱼ gain[i(i+1)/2 + j]·vⱼ, with a column for each mode."""
    stages = len(tableau)
    keep, gain = np.empty((stages, len(own))), np.empty((stages * (stages + 1) // 2, len(own)))
    change = np.empty(stages)
    for k in range(len(own)):
        for source in range(-1, stages):  # z, and then each vⱼ
            for i in range(max(source, 0), stages):
                base = 1.0 if source < 0 else 0.0
                for j in range(max(source, 0), i):
                    base += tableau[i, j] * change[j]
                value = (base + (tau if i == source else 0.0)) / (1 + tau * (own[k] + rates[i]))
                change[i] = value - base
                if source < 0:
                    keep[i, k] = value
                else:
                    gain[i * (i + 1) // 2 + source, k] = value
    return keep, gain


@compiled
def _sitewise(
    state: Array,
    rates: Array,
    weights: Array,
    rows: Array,
    tau: float,
    tableau: Array,
    stage: int,
    inputs: Array,
    stage_rates: Array,
    sums: Array,
) -> None:
    """Add a stage's held density and gain to `sums`; or, given none, move the modes there."""
    size, width = state.shape[1], BLOCK // 4
    change = np.empty((stage + 1, width))
    for start in range(0, size, width):
        stop = min(start + width, size)
        for row in rows:
            z, s = state[row, start:stop], block(rates, row, start, stop, size)
            for j in range(stage + 1):
                base = change[j, : stop - start]
                v, alpha = inputs[j, start:stop], stage_rates[j, start:stop]
                for i in range(len(z)):
                    base[i] = z[i]
                for earlier in range(j):
                    add_multiple(base, tableau[j, earlier], change[earlier, : stop - start])
                if j < stage:
                    for i in range(len(z)):
                        r = s[i] + alpha[i]
                        base[i] = tau * (v[i] - r * base[i]) / (1 + tau * r)
                elif len(sums):
                    held, gain = sums[0, start:stop], sums[1, start:stop]
                    w = block(weights, row, start, stop, size)
                    for i in range(len(z)):
                        share = w[i] / (1 + tau * (s[i] + alpha[i]))
                        held[i] += share * base[i]
                        gain[i] += share * tau
                else:
                    for i in range(len(z)):
                        z[i] = (base[i] + tau * v[i]) / (1 + tau * (s[i] + alpha[i]))
