#!/usr/bin/env bash
# How iterations and time depend on the settings of the Galerkin and flow problems.
# Run it from the project's folder with "galerkin" or "stokes".
compare() { echo "# $*"; .venv/bin/torchlr compare "$@" 2>/dev/null; }

if [ "$1" = galerkin ]; then
  compare elliptic-control --vary cells=23,46,91 --vary regularization=1e-2,1e-5
  compare elliptic-control --set cells=23 --vary parameters=3,6 --vary degree=3,4
  compare elliptic-control --set cells=23 std_weight=0 --vary regularization=1e-3,1e-5
  compare elliptic-control --set cells=23 --vary sigma=0.01,0.4 --vary preconditioner=mean,richardson
  compare heat-control --vary steps=32,256 --vary regularization=1e-5,1e-8
else
  compare stokes-control --vary steps=32,256,4096
  compare stokes-control --vary cells=32,128
  compare stokes-control --vary regularization=1e-2,1e-4,1e-6,1e-8 \
    --vary preconditioner=block-triangular,block-diagonal --time-limit 120
  for study in duration=0.01,1,100 regularization=1e-12,1e3 std_weight=1e-3,1e2,1e4 \
    variation=0.01,0.5,0.9 tol=1e-3,1e-6 porosity=1e2,1e4,1e6; do
    compare stokes-control --set cells=16 --vary "$study"
  done
fi
