"""From a law to a sample, and from a sample to an estimate and a verdict.

A *law* maps uniform points to parameters. A *sample* is points with weights, from a law or from a
proposal that favours some region: `scores` has the proposals for continuous laws, and `grids` those
for grids. An *estimate* is a value with its standard error. `check` decides on fresh points whether
an error is within a tolerance, and `coarseness` whether a grid stands for its law.
"""
