"""One run of `problems.crowded` in a process of its own: one.py CELLS STEPS."""

import json
import sys
from pathlib import Path

import problems
from mpi4py import MPI

cells, steps = map(int, sys.argv[1:])
problems.solve(problems.crowded(min(cells, 120), 2))  # compiles, and loads the solvers
seconds, state, _ = problems.solve(problems.crowded(cells, steps))
# getrusage would count the parent's peak too.
peak = 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
peak = MPI.COMM_WORLD.allreduce(peak)
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps({"seconds": seconds, "bytes": peak, "max": state.max}))
