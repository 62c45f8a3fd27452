"""Which format and solver suit a system? Each run gets its own process, time and memory."""

import scipy.sparse

import torchlr as lr

K = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(16, 16))
A = lr.KroneckerOperator([{k: K} for k in range(5)], (16,) * 5)

found = lr.compare(
    (A, lr.ones(A.shape)),
    formats=["tt", "ht"],
    solvers=["amen", "pcg"],
    rtol=1e-6,
    out="comparison",  # Gets the table as CSV and JSON, and a plot of error against time.
)
print(found)
assert all(row["error"] <= 1e-6 for row in found.rows)
