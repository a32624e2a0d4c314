"""Newton's method on a stage. This file alone runs PETSc's solvers."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from petsc4py import PETSc

from fracfem.errors import InputError
from fracfem.fem import linear
from fracfem.fem.balance import Balance
from fracfem.fem.progress import Progress, extremes
from fracfem.fem.sliding import Sliding
from fracfem.fem.system import System
from fracfem.model.dual import Array, filled
from fracfem.model.stage import NoConvergence, Singular, Solution, Stage
from fracfem.parallel import anywhere, largest, lasting, together, total

STIFF = 1e4
BLIND = 1e14
FACTORABLE = 100_000
"""In 3D, the factors of more unknowns than this may not fit."""
_Reason = PETSc.SNES.ConvergedReason
_NOT_FINITE = "the equations give no finite numbers"
_WORDS = {
    _Reason.DIVERGED_MAX_IT: "Newton's method reached its limit of iterations",
    _Reason.DIVERGED_LINEAR_SOLVE: "the linear solver failed",
    _Reason.DIVERGED_DTOL: "Newton's method made no progress",
    _Reason.DIVERGED_LINE_SEARCH: "Newton's line search failed",
}


class Newton:
    """Solves stages. Collective throughout."""

    def __init__(self, balance: Balance) -> None:
        self._balance, self._comm, physics = balance, balance.sites.comm, balance.physics
        PETSc.garbage_cleanup(lasting(self._comm))
        self.system = system = System(balance)
        self.iterations = 0
        dimension = balance.sites.nodes.mesh.topology.dim
        size = system.matrix.getSize()[0]
        method = linear.choose(size, dimension, self._comm.size, physics.fields, physics.linear)
        self._snes = PETSc.SNES().create(lasting(self._comm))
        self._x, self._f = system.matrix.createVecs()
        self._snes.setFunction(lambda snes, x, f: system.residual(x, f), self._f)
        self._snes.setJacobian(self._jacobian, system.matrix)
        self._snes.setLineSearchPreCheck(self._amend)
        self._snes.setConvergenceTest(self._verdict)
        self._options = linear.Options(self._snes, method)
        self._ksp, users = self._snes.getKSP(), self._options.users
        if self._snes.getType() != "newtonls":
            raise InputError("PETSC_OPTIONS: fracfem works only with -snes_type newtonls")
        self._krylov = self._ksp.getType() != "preonly"
        self._upkeep = linear.Upkeep(0 if self._options.chosen else method.worth)
        self._multigrid = self._unbuilt = method.multigrid and not self._options.chosen
        self._progress = Progress(physics.linear)
        self._users_tolerance = float(users.get("snes_stol") or 0)
        self._factorable = dimension < 3 or size < FACTORABLE
        self._capacity = filled(physics.crowding.capacity, balance.sites.size)
        self._sliding = Sliding(system) if physics.switching else None
        self._last: Stage | None = None
        self._assembled = False

    def solve(self, stage: Stage, guess: Array) -> Solution:
        """Meet the stage, or raise `NoConvergence`."""
        physics, system, last = self._balance.physics, self.system, self._last
        follows = last is not None and (last.tau, last.ahead) == (stage.tau, stage.ahead + 1)
        self._assembled &= follows and not physics.driven
        self._last = None
        if stage.faint and self._multigrid and self._factorable:
            self._go_direct()  # coarse grids spread the error of the peak over the whole mesh
        reason = self._run(stage, guess)
        if reason <= 0 and self._krylov:
            reason = self._run(stage, guess, careful=True)
        if reason == _Reason.DIVERGED_LINEAR_SOLVE and self._multigrid:
            self._go_direct()  # strong drift, or very thin cells
            reason = self._run(stage, guess, careful=True)
        if reason <= 0:
            self._upkeep.discard()
            with together(self._comm):
                if system.fault:
                    raise system.fault
            raise self._failure(reason)
        if system.stiffness > BLIND and physics.fields == 1 and not stage.ahead:
            self._check_barriers()
        self._last = stage
        if physics.fields == 2 and system.rescale(self._sizes):
            self._upkeep.discard()
        if self._balance.interfaces and physics.crowding.active:
            self._balance.interfaces.elect(system.at.terms)
        return Solution(system.unknowns, system.at.terms, system.at.exchange)

    def close(self) -> None:
        """Let go of PETSc's objects. Any rank may do so alone, as when it drops a generator.

        Destroying them is collective, so petsc4py keeps them until the next `garbage_cleanup`.
        """
        self._options.close()
        self._snes = self._ksp = self._x = self._f = self.system.matrix = None

    def _failure(self, reason: int) -> NoConvergence:
        node, lost = self._balance.sites.node, ~np.isfinite(self.system.at.residual).all(axis=0)
        if anywhere(self._comm, lost):
            return NoConvergence(_NOT_FINITE, 1.0 * lost[node])
        return NoConvergence(_WORDS.get(reason, _NOT_FINITE), np.abs(self._trouble[node]))

    def _go_direct(self) -> None:
        method = linear.direct(self._comm.size)
        self._multigrid = self._unbuilt = self._assembled = False
        self._options.apply(method)
        self._upkeep = linear.Upkeep(method.worth)

    def _check_barriers(self) -> None:
        """Feed every node alike. If that piles up beyond all digits, a well is cut off."""
        self._f.set(1.0)
        if self._krylov and "ksp_rtol" not in self._options.users:
            self._ksp.setTolerances(rtol=1e-3)
        if self._piles_up():
            # The pins were chosen for the guess, and may now sit in a packed or deserted place.
            self.system.assemble(survey=True)
            self._ksp.getPC().setReusePreconditioner(False)
            self._upkeep.discard()
            self._assembled = False
            if not self._piles_up():
                return
            piled = self._balance.sites.nodes.spread(np.abs(self._x.array_r))
            reason = "a well lies behind a barrier so high that rounding hides what crosses it"
            raise Singular(reason, piled[self._balance.sites.node])

    def _piles_up(self) -> bool:
        try:
            self._ksp.solve(self._f, self._x)
        except PETSc.Error as fault:
            raise self._options.explain(fault) from None
        return not self._x.norm(PETSc.NormType.NORM_INFINITY) < BLIND

    def _run(self, stage: Stage, guess: Array, careful: bool = False) -> int:
        """A `careful` run takes no short cut in the linear algebra."""
        self._careful, self._accepted = careful, False
        # A density that ends within the stage has no digits of its own to be measured against.
        self._least = 1e-3 * np.abs(stage.base[0]).max(initial=0.0)
        self._assembled &= not careful
        self.system.begin(stage, guess)
        self._progress.begin(self._users_tolerance or stage.tolerance)
        if self._sliding:
            self._sliding.begin()
        self._trouble = self.system.at_nodes(guess[0])
        self._x.zeroEntries()
        try:
            with np.errstate(all="ignore"):
                self._snes.solve(None, self._x)
        except PETSc.Error as fault:
            if fault.__cause__:  # raised in a callback, as KeyboardInterrupt is
                raise fault.__cause__ from None
            raise self._options.explain(fault) from None
        self.iterations += self._snes.getIterationNumber()
        reason = self._snes.getConvergedReason()
        # SNES calls it converged, and asks nobody, if its line search fails on a short step.
        return _Reason.DIVERGED_LINE_SEARCH if reason > 0 and not self._accepted else reason

    def _jacobian(self, snes: Any, x: Any, matrix: Any, _: Any) -> None:
        system, first = self.system, snes.getIterationNumber() == 0
        if not self._assembled:
            system.assemble(survey=first)
            if self._unbuilt:
                self._build_hierarchy()
            self._assembled = self._balance.physics.linear
            self._directions: list[Array] = []
            if self._careful:
                self._upkeep.discard()
            repeats = (system.stage.ahead + 1) * (1 + len(system.pins))
            self._ksp.getPC().setReusePreconditioner(
                not self._upkeep.renew(system.stiffness, repeats)
            )
        if self._krylov and "ksp_rtol" not in self._options.users:
            # With pins, a small residual may hide a large error where little moves.
            most = 1e-9 if self._careful or system.pins else 1.0
            self._ksp.setTolerances(rtol=min(self._progress.linear_tolerance(), most))

    def _build_hierarchy(self) -> None:
        """Coarse grids that are made for a long step serve all steps, so they are made once."""
        system, self._unbuilt = self.system, False
        if system.stiffness < STIFF:
            system.assemble(survey=False, lengthen=STIFF / system.stiffness)
            self._ksp.setOperators(system.matrix)
            self._ksp.setUp()
            system.assemble(survey=False)

    def _amend(self, x: Any, step: Any) -> bool:
        """Balance Newton's step, keep it within the bounds while it is large, and measure it."""
        system, physics, left = self.system, self._balance.physics, 0.0
        if self._krylov:
            left = self._ksp.getResidualNorm() / (self._snes.getFunctionNorm() or 1.0)
            self._upkeep.used(self._ksp.getIterationNumber(), -math.log10(max(left, 1e-12)))
        update, slope = -system.change(step), self._balance.by_node_unknowns(system.at)
        if system.pins:
            self._directions = self._directions or self._pin_responses(step)
            update = system.pieces.bordered(update, self._directions, system.at.local, slope)
        else:
            left = max(left, system.pieces.balance(update, system.at.local, slope) / 5)
        now, capacity = system.at_nodes(system.unknowns), system.at_nodes(self._capacity)
        found = extremes(now, update, capacity)
        found[1, 0] = max(found[1, 0], self._least)
        moved, self._sizes, free = largest(self._comm, found)
        size, self._trouble = float((moved / (self._sizes + 1e-300)).max()), update[0]
        landing = self._sliding.amend(update) if self._sliding else None
        # Not if the bounds are all that hold it back: a stage of sdirk4 may lie beyond them.
        if not physics.linear and size > 1e-3 and free[0] > 0.2 * moved[0]:
            update[0] = (now[0] + update[0]).clip(0, capacity) - now[0]
        self._progress.updated(size, left, not (system.pins or self._options.chosen))
        system.store(-update, step)
        if landing is not None and self._sliding and self._sliding.shifted:
            system.land(landing, x, step)
            self._progress.disturbed()
        return True

    def _pin_responses(self, like: Any) -> list[Array]:
        push, response, found = like.duplicate(), like.duplicate(), []
        for field, pins in enumerate(self.system.pins):
            push.zeroEntries()
            push.array_w[pins * len(self.system.pins) + field] = 1.0
            self._ksp.solve(push, response)
            found.append(self.system.change(response))
        push.destroy()
        response.destroy()
        return found

    def _verdict(self, snes: Any, iteration: int, norms: tuple[float, float, float]) -> int:
        residual, users = norms[2], self._options.users
        if iteration == 0:
            self._enough = max(
                float(users.get("snes_atol") or 0), float(users.get("snes_rtol") or 0) * residual
            )
            self._sizes = np.zeros(self._balance.fields)
        if not math.isfinite(residual) or self._progress.hopeless:
            return _Reason.DIVERGED_DTOL
        self._accepted = residual <= self._enough or (self._progress.small and self._balanced())
        return _Reason.CONVERGED_SNORM_RELATIVE if self._accepted else _Reason.CONVERGED_ITERATING

    def _balanced(self) -> bool:
        balance, system = self._balance, self.system
        if not (balance.open or balance.interfaces):
            return True
        volumes, stage = balance.sites.volumes, system.stage
        defect = (system.unknowns[0] - stage.base[0]) @ volumes - system.at.exchange[0]
        gross = (np.abs(system.unknowns[0]) + np.abs(stage.base[0])) @ volumes + system.at.exchange[
            1
        ]
        defect, gross = total(self._comm, [defect, gross])
        return self._progress.balanced(abs(defect) / (gross or 1.0))
