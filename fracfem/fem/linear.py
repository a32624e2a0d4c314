"""The linear solver: which one, with which options, and for how long its factors are kept."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import Any

from petsc4py import PETSc

from fracfem.errors import InputError

_PREFIXES = (f"fracfem{number}_" for number in itertools.count())
_PASSED_ON = ("snes_", "ksp_", "pc_", "mat_mumps", "mat_superlu", "mg_", "sub_", "redundant_")
_KRYLOV = {"ksp_type": "fgmres", "ksp_gmres_restart": 40, "ksp_max_it": 300}
_OWN_LU = {"pc_type": "lu", "pc_factor_mat_solver_type": "petsc", "pc_factor_zeropivot": 1e-300}


@dataclass(frozen=True)
class Method:
    """PETSc options, and the number of Krylov iterations that one set-up is worth."""

    options: dict[str, Any]
    worth: int = 0
    """Zero: set up anew for every matrix."""


def choose(unknowns: int, dimension: int, ranks: int, fields: int) -> Method:
    """The method that was measured to be fastest for a problem of this size."""
    mumps = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 100}
    if not PETSc.Sys.hasExternalPackage("mumps"):
        mumps = {"pc_type": "lu" if ranks == 1 else "redundant"}
    small = {"pc_type": "redundant", "redundant_pc_factor_zeropivot": 1e-300}
    small = _OWN_LU if ranks == 1 else small
    if dimension == 1:
        line = {"pc_factor_mat_ordering_type": "rcm", "redundant_pc_factor_mat_ordering_type": "rcm"}
        direct = small | line if ranks == 1 or unknowns < 50_000 else mumps
        return Method(direct | {"ksp_type": "preonly"})
    if unknowns < (10_000 if dimension == 2 else 2_000):
        return Method(small | _KRYLOV, worth=12)
    if unknowns < (80_000 if dimension == 2 else 15_000) or fields > 1:
        return Method(mumps | _KRYLOV, worth=15)
    multigrid = {
        "pc_type": "gamg",
        "pc_gamg_aggressive_coarsening": 0,
        "pc_gamg_reuse_interpolation": False,
        "pc_gamg_threshold": 0.01,
        "pc_gamg_coarse_eq_limit": 500,
        "mg_levels_ksp_type": "richardson",
        "mg_levels_ksp_max_it": 1,
        "mg_levels_pc_type": "sor",
    }
    return Method(multigrid | _KRYLOV, worth=40)


class Options:
    """A SNES's options: fracfem's, overridden by the user's, under a prefix of their own."""

    def __init__(self, snes: Any, method: Method) -> None:
        self._database = PETSc.Options()
        self.users = {
            key: value for key, value in self._database.getAll().items() if key.startswith(_PASSED_ON)
        }
        self.chosen = not self.users.keys().isdisjoint(("pc_type", "ksp_type"))
        """Whether the user has picked the linear solver, of which nothing is then assumed."""
        defaults = method.options
        if "pc_type" in self.users:
            direct = self.users["pc_type"] in ("lu", "cholesky")
            defaults = {"pc_factor_zeropivot": 1e-300} | _KRYLOV | {"ksp_max_it": 10_000}
            if direct and PETSc.Sys.hasExternalPackage("mumps"):
                defaults["pc_factor_mat_solver_type"] = "mumps"
        newton = {"snes_linesearch_type": "basic", "snes_max_it": 40, "snes_max_funcs": 10_000}
        prefix = next(_PREFIXES)
        self._set = {prefix + key: value for key, value in (newton | defaults | self.users).items()}
        for key, value in self._set.items():
            self._database[key] = value
        snes.setOptionsPrefix(prefix)
        try:
            snes.setFromOptions()
        except PETSc.Error as fault:
            raise self.blame(fault) from None

    def blame(self, fault: Exception) -> Exception:
        """The error for a refusal by PETSc."""
        if not self.users:
            return fault
        given = " ".join(f"-{key} {value or ''}".strip() for key, value in self.users.items())
        reason = str(fault).strip().splitlines()[-1].split("] ", 1)[-1]
        return InputError(f"PETSc refuses PETSC_OPTIONS '{given}': {reason}; change or unset them")

    def clear(self) -> None:
        """Take the options out of PETSc's database again."""
        for key in self._set:
            del self._database[key]


class Upkeep:
    """Decides when old factors no longer pay. It counts iterations: clocks differ between ranks."""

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
