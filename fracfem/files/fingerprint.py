"""The physics of a case in words, to tell whether a checkpoint belongs to it."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping

import numpy as np

from fracfem.fem.order import Order
from fracfem.fem.sites import Sites
from fracfem.model.coefficient import Coefficient, is_mesh_function, understood, variables_of
from fracfem.model.dual import Array
from fracfem.model.formula import FUNCTIONS, Formula
from fracfem.model.measured import Measured
from fracfem.model.model import PointRelease, coefficients
from fracfem.model.places import AXES
from fracfem.parallel import on_root
from fracfem.solve.case import Case, schedule_of
from fracfem.solve.schedule import moments


def fingerprint(case: Case, sites: Sites, order: Order) -> dict[str, str]:
    """What may not change when a run goes on, by its key in a case file. Collective."""
    comm, x = sites.comm, order.coordinates()

    def words(key: str, value: Coefficient) -> str:
        value = understood(key, value)
        if isinstance(value, Mapping):
            return (
                "{ "
                + ", ".join(sorted(f"{name} = {words(key, v)}" for name, v in value.items()))
                + " }"
            )
        if isinstance(value, Formula):
            return _written(value)
        if isinstance(value, Measured):
            return f"a table ({value.digest()[:12]})"
        values = order.gather(sites.places.sample(value)) if is_mesh_function(value) else None  # type: ignore[misc]
        return on_root(
            comm,
            lambda: f"a function ({_digest(_tried(key, value, x) if values is None else values)})",
        )

    found: dict[str, str] = {
        "waiting.law": getattr(case.model.waiting, "name", type(case.model.waiting).__name__)
    }
    listed = [(key, value) for key, value, _ in coefficients(case.model)]
    listed += [(f"regions.{name}", value) for name, value in case.model.regions.items()]
    if isinstance(case.initial, PointRelease):
        found["initial.point"] = str(np.ravel(case.initial.point).astype(float).tolist())
        found["initial.mass"] = repr(float(case.initial.mass))
    else:
        listed.append(("initial.density", case.initial))
    for key, value in listed:
        found[key] = ", ".join(filter(None, [found.get(key), words(key, value)]))
    for name in case.model.boundary:
        found[f"the wall of boundary.{name}"] = _measure(
            order, sites.summed(sites.wall(str(name))[1]) > 0
        )
    cells = order.cells()
    found["mesh"] = on_root(
        comm, lambda: f"{len(x)} sites ({_digest(x, order.keys, np.sort(cells.sum(axis=1)))})"
    )
    schedule = schedule_of(case)
    return found | {
        "initial.age": case.age,
        "time.scheme": schedule.scheme or "not set",
        "time.rtol": repr(schedule.rtol) if schedule.steps is None else "none, with fixed steps",
        "output.averages": str(list(case.averages)),
        "output.ages": str(list(moments("output.ages", case.ages))),
    }


def differences(old: Mapping[str, str], new: Mapping[str, str]) -> list[str]:
    """What has changed, a sentence each."""
    changed = [key for key in {**old, **new} if old.get(key) != new.get(key)]
    if "mesh" in changed:
        changed = [key for key in changed if not key.startswith("the wall")]
    return [
        f"{key} was {old.get(key, 'not set'):.80} and is now {new.get(key, 'not set'):.80}"
        for key in changed
    ]


def _written(formula: Formula) -> str:
    if not formula.arguments:
        return formula.name if formula.variables else repr(float(formula.value))
    parts = [_written(each) for each in formula.arguments]
    if formula.name in FUNCTIONS or len(parts) == 1:
        return f"{formula.name}({', '.join(parts)})"
    return f"({parts[0]} {formula.name} {parts[1]})"


def _tried(key: str, function: Coefficient, x: Array) -> Array:
    """A Python function can be known only by its values."""
    names, spread = variables_of(key, function), np.linspace(0.01, 0.99, len(x))
    known = dict(zip(AXES, x.T.copy(), strict=False)) | dict.fromkeys(("rho", "S", "c"), spread)
    with np.errstate(all="ignore"):
        found = [
            function(**{name: (known | {"t": t})[name] for name in names})
            for t in (0.0, 0.37, 3.1, 270.0)
        ]
    return np.concatenate([np.ravel(each) for each in found])


def _measure(order: Order, chosen: Array) -> str:
    places = np.flatnonzero(order.everywhere(1.0 * chosen))
    return f"{len(places)} sites ({_digest(places)})"


def _digest(*arrays: Array) -> str:
    """Of the first six digits or so, which do not depend on the machine or its ranks."""
    data = b""
    for each in arrays:
        if each.dtype.kind == "f":
            top = np.abs(each[np.isfinite(each)]).max(initial=0.0) or 1.0
            data += (
                f"{top:.6e}".encode()
                + (np.round(np.nan_to_num(each / top) * 1000003 + 0.123) + 0.0).tobytes()
            )
        else:
            data += each.astype("<i8").tobytes()
    return hashlib.sha256(data).hexdigest()[:12]
