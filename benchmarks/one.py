"""One run of `problems.crowded` in a process of its own: one.py CELLS STEPS."""

import json
import resource
import sys

import problems
from mpi4py import MPI

problems.solve(problems.crowded(150, 2))  # compiles, and loads the solvers
seconds, state, _ = problems.solve(problems.crowded(*map(int, sys.argv[1:])))
peak = MPI.COMM_WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024)
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps({"seconds": seconds, "bytes": peak, "max": state.max}))
