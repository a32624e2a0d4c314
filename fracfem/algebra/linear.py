"""The linear solver: which one, with which options, and for how long its set-up is kept."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

from petsc4py import PETSc

from fracfem.algebra.equations import Structure
from fracfem.arrays import Array
from fracfem.errors import InputError, SolverError
from fracfem.mesh.nodes import Nodes

type Settings = dict[str, object]

_PREFIXES = (f"fracfem{number}_" for number in itertools.count())
_PASSED_ON = (
    "snes_",
    "ksp_",
    "pc_",
    "mat_mumps",
    "mat_superlu",
    "mg_",
    "sub_",
    "redundant_",
    "fieldsplit_",
)
_NO_MEMORY = 55
_REFUSALS = (56, 58, 62, 63, 73, 75, 83, 86, 92, 95)
"""PETSc's codes for what is unsupported, unknown, missing or wrongly set up."""
_NEWTON: Settings = {
    "snes_linesearch_type": "basic",
    "snes_max_it": 60,
    "snes_max_funcs": 10_000,
    "ksp_atol": 0,
}
_KRYLOV: Settings = {"ksp_type": "fgmres", "ksp_gmres_restart": 40, "ksp_max_it": 120}
_MULTIGRID: Settings = {
    "pc_type": "gamg",
    "pc_gamg_reuse_interpolation": True,
    "pc_gamg_threshold": 0.01,
    "pc_gamg_coarse_eq_limit": 300,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}


@dataclass(frozen=True)
class Method:
    """PETSc options, and the number of Krylov iterations that one set-up is worth."""

    options: Settings
    worth: int = 0
    """Zero: set up anew for every matrix."""

    @property
    def multigrid(self) -> bool:
        """Whether it has a hierarchy to build, and may fail where a direct solver would not."""
        return self.options["pc_type"] in ("gamg", "fieldsplit")


def choose(structure: Structure) -> Method:
    """The method that was measured to be fastest for a problem of this size."""
    nodes = structure.sites.nodes
    unknowns, dimension = structure.fields * nodes.index_map.size_global, nodes.mesh.topology.dim
    ranks = nodes.comm.size
    if not structure.mobile.any():
        return Method({"pc_type": "jacobi", "ksp_type": "preonly"})
    if dimension == 1:
        own = ranks == 1 or unknowns < 50_000
        return Method(
            (_own_lu(ranks, "rcm") if own else direct(ranks).options) | {"ksp_type": "preonly"}
        )
    # A linear problem gets more use out of each factorisation.
    flat = 12_000 if structure.linear or ranks > 1 else 3000
    if unknowns < (flat if dimension == 2 else 1500):
        return Method(_own_lu(ranks, "nd") | _KRYLOV, worth=14)
    if nodes.degree > 1 and unknowns < (300_000 if dimension == 2 else 20_000):
        return direct(ranks)
    if structure.fields > 1:
        small = dimension == 2 and ranks == 1 and nodes.size < 12_000
        each = _own_lu(1, "nd") if small else _MULTIGRID
        split = _field_split(structure.sequence, structure.mobile, each)
        return Method(_KRYLOV | split, worth=10 if small else 6)
    return Method(_KRYLOV | _MULTIGRID | {"ksp_gmres_restart": 16}, worth=6)


def for_many_sides(nodes: Nodes, fields: int) -> Method:
    """The same for one matrix with dozens of right-hand sides, of which three digits do."""
    unknowns, dimension = fields * nodes.index_map.size_global, nodes.mesh.topology.dim
    ranks, exact = nodes.comm.size, {"ksp_type": "preonly"}
    if unknowns < {1: 50_000, 2: 60_000 if ranks == 1 else 12_000, 3: 3000}[dimension]:
        return Method(_own_lu(ranks, "rcm" if dimension == 1 else "nd") | exact)
    if unknowns < {1: math.inf, 2: 300_000, 3: 20_000}[dimension]:
        return Method(direct(ranks).options | exact)
    split = _field_split(range(fields), [True] * fields, _MULTIGRID) if fields > 1 else _MULTIGRID
    return Method(_KRYLOV | split | {"ksp_gmres_restart": 16, "ksp_rtol": 1e-4})


def _field_split(
    sequence: Sequence[int], mobile: Sequence[bool] | Array, each: Settings
) -> Settings:
    """One field after the other, each by a solver of its own."""
    options: Settings = {"pc_type": "fieldsplit", "pc_fieldsplit_block_size": len(mobile)}
    for place, field in enumerate(sequence):
        own = each if mobile[field] else {"pc_type": "jacobi"}
        options[f"pc_fieldsplit_{place}_fields"] = field
        options |= {f"fieldsplit_{place}_{key}": value for key, value in own.items()}
    return options


def direct(ranks: int) -> Method:
    """The method that copes with any matrix."""
    if not PETSc.Sys.hasExternalPackage("mumps"):
        return Method(_own_lu(ranks, "nd") | _KRYLOV, worth=20)
    tuning: Settings = {
        "mat_mumps_icntl_7": 2,
        "mat_mumps_icntl_14": 100,
    }  # least fill; room for pivoting
    return Method(
        {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"} | tuning | _KRYLOV, worth=7
    )


def _own_lu(ranks: int, ordering: str) -> Settings:
    """PETSc's own factorisation, which on several ranks each does in full."""
    prefix = "" if ranks == 1 else "redundant_"
    factor = {"mat_solver_type": "petsc", "mat_ordering_type": ordering, "zeropivot": 1e-300}
    return {"pc_type": "lu" if ranks == 1 else "redundant"} | {
        f"{prefix}pc_factor_{k}": v for k, v in factor.items()
    }


class Options:
    """A solver's options: fracfem's, overridden by the user's, under a prefix of their own."""

    def __init__(self, solver: PETSc.SNES | PETSc.KSP, method: Method) -> None:
        self._database, self._solver, self._prefix = PETSc.Options(), solver, next(_PREFIXES)
        self.users = {k: v for k, v in self._database.getAll().items() if k.startswith(_PASSED_ON)}
        self.chosen = not self.users.keys().isdisjoint(("pc_type", "ksp_type"))
        """Whether the user has picked the linear solver, of which nothing is then assumed."""
        self._set: Settings = {}
        if kind := self.users.get("pc_type"):
            base = direct(solver.comm.size).options if kind in ("lu", "cholesky") else _KRYLOV
            method = Method(base | {"pc_type": kind, "ksp_max_it": 10_000})
        solver.setOptionsPrefix(self._prefix)
        self.apply(method)

    def apply(self, method: Method) -> None:
        """Use this method from now on."""
        self._clear()
        self._set = {
            self._prefix + k: v for k, v in (_NEWTON | method.options | self.users).items()
        }
        for key, value in self._set.items():
            self._database[key] = value
        try:
            self._solver.setFromOptions()
        except PETSc.Error as fault:
            raise self.explain(fault, reading=True) from None
        for key in self.users:  # or PETSc warns at exit that nobody has read them
            self._database.getString(key, "")

    def explain(self, fault: PETSc.Error, reading: bool = False) -> Exception:
        """The error for a failure in PETSc, which may have been `reading` the options."""
        reason = str(fault).strip().splitlines()[-1].split("] ", 1)[-1]
        if fault.ierr == _NO_MEMORY:
            return MemoryError(f"PETSc has run out of memory: {reason}")
        if self.users and (reading or fault.ierr in _REFUSALS):
            given = " ".join(f"-{key} {value or ''}".strip() for key, value in self.users.items())
            return InputError(
                f"PETSc refuses PETSC_OPTIONS '{given}': {reason}; change or unset them"
            )
        return SolverError(
            f"PETSc fails with error {fault.ierr}: {reason}; try another solver, as with "
            "PETSC_OPTIONS='-pc_type lu', or fewer cells"
        )

    def close(self) -> None:
        """Take the options out of PETSc's database again, and let go of the solver."""
        self._clear()
        self._solver = None

    def _clear(self) -> None:
        for key in self._set:
            del self._database[key]
        self._set = {}


class Upkeep:
    """Decides when an old set-up no longer pays. It counts iterations, as ranks' clocks differ."""

    def __init__(self, worth: int) -> None:
        self._worth = worth
        self._stiffness: float | None = None
        self._fresh_rate = self._debt = 0.0
        self.fresh = True

    def renew(self, stiffness: float, repeats: int) -> bool:
        """Whether to set up anew for a matrix that will serve this many solves."""
        self.fresh = (
            self._stiffness is None
            or self._debt >= self._worth
            or abs(stiffness / self._stiffness - 1) * repeats > self._worth / 15
        )
        if self.fresh:
            self._stiffness, self._debt, self._fresh_rate = stiffness, 0.0, 0.0
        return self.fresh

    def used(self, iterations: int, digits: float) -> None:
        """Note a solve that gained so many digits."""
        if self.fresh:
            self._fresh_rate = iterations / max(digits, 1.0)
        else:
            self._debt += max(iterations - max(self._fresh_rate * digits, 1.0), 0.0)

    def discard(self) -> None:
        """Set up anew next time."""
        self._stiffness = None
