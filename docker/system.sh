#!/bin/sh
# Debian's or Ubuntu's packages: a C compiler for the forms, and the libraries that gmsh loads.
set -eu
export DEBIAN_FRONTEND=noninteractive
apt-get update -qq
apt-get install -y -qq --no-install-recommends gcc libc6-dev \
    libgl1 libglu1-mesa libgomp1 libxcursor1 libxft2 libxinerama1 libxrender1
