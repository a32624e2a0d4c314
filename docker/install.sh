#!/bin/sh
# install.sh SOURCE ENVIRONMENT  makes an environment with fracfem and its own DOLFINx.
# install.sh SOURCE              adds fracfem to the DOLFINx and MPI that are already there.
set -eu
python=${PYTHON:-python3}
source=$1

if [ $# -gt 1 ]; then
    "$python" -m venv "$2"
    "$2/bin/python" -m pip install --quiet --disable-pip-version-check "${source}[gmsh]"
else
    "$python" -m pip install --quiet --requirement "$source/requirements.txt"
    "$python" -m pip install --quiet --no-deps "$source"
fi
