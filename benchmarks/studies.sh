#!/usr/bin/env bash
# How the figures, the iterations and the time of the problems depend on their settings.
# Run it from the project's folder with the name of a study.
compare() { echo "# $*"; .venv/bin/torchlr compare "$@" 2>/dev/null; }

case "$1" in
defaults)
  for problem in disk-control obstacle random-heat elliptic-control heat-control stokes-control \
    cvar-elliptic epidemic-cvar state-constraints obstacle-control epidemic-constraints \
    shared-sparsity topology; do
    .venv/bin/torchlr run "$problem" --out "results/$problem" 2>/dev/null
  done
  ;;
galerkin)
  compare elliptic-control --vary cells=23,91 --vary degree=3,5 --vary sigma=0.1,0.4
  compare elliptic-control --linear-solvers minres --vary cells=23,46,91 --vary regularization=1e-2,1e-5
  compare elliptic-control --linear-solvers minres --set cells=23 --vary parameters=3,6 --vary degree=3,4
  compare elliptic-control --linear-solvers minres --set cells=23 std_weight=0 --vary regularization=1e-3,1e-5
  compare elliptic-control --linear-solvers minres --set cells=23 --vary sigma=0.01,0.4 --vary preconditioner=mean,richardson
  compare heat-control --vary steps=32,256 --vary regularization=1e-5,1e-8
  ;;
stokes)
  compare stokes-control --vary steps=32,256,4096
  compare stokes-control --vary cells=32,128
  compare stokes-control --vary regularization=1e-2,1e-4,1e-6,1e-8 \
    --vary preconditioner=block-triangular,block-diagonal --time-limit 120
  for study in duration=0.01,1,100 regularization=1e-12,1e3 std_weight=1e-3,1e2,1e4 \
    variation=0.01,0.5,0.9 tol=1e-3,1e-6 porosity=1e2,1e4,1e6; do
    compare stokes-control --set cells=16 --vary "$study"
  done
  ;;
risk)
  for study in smoothing=1e-2,3e-3,1e-3,3e-4 nodes=2,3,5 cells=32,64,256 parameters=2,4,6 \
    tol=1e-2,1e-4 level=0.1,0.8,0.95,0.99; do
    compare cvar-elliptic --vary "$study"
  done
  compare cvar-elliptic --set dimension=2 cells=16 --solvers reduced-newton,full-space \
    --vary regularization=1e-4,1e-6
  ;;
constraints)
  compare state-constraints --vary cells=32,128,512 --vary penalty=100,1000
  ;;
topology)
  compare topology --set max_iterations=400 --vary sparsity_weight=0,1 --vary std_weight=0,3 \
    --time-limit 1200
  ;;
*)
  echo "usage: $0 defaults|galerkin|stokes|risk|constraints|topology" >&2
  exit 2
  ;;
esac
