"""Compress an array, compute with a tensor that no memory would hold, and change its format."""

import numpy as np

import torchlr as lr

# A smooth function of six variables: 3 million entries, of which a few thousand numbers are kept.
line = np.linspace(0, 1, 12)
array = 1 / (1 + sum(np.meshgrid(*[line] * 6, sparse=True)))
x = lr.from_dense(array, rtol=1e-8)
print(x, f"takes {x.nbytes} bytes, and the array {array.nbytes}")

# The same with 30 variables has 10³² entries. A cross finds it from a few of them.
found = lr.cross(lambda indices: 1 / (1 + indices.double().sum(1) / 11), (12,) * 30, rtol=1e-6)
y = found.x
print(f"{found.evaluations} entries gave an error of {found.error:.1e}")

# Sums and products are exact, so ranks grow. Rounding brings them down again.
print("ranks:", max(y.ranks), max((y * y).ranks), max(lr.multiply(y, y, rtol=1e-6).ranks))

# Every format has the same calls, and operands may differ in format.
for format in ("tt", "ht", "ht-linear", "tucker"):
    z = x.convert(format, rtol=1e-6)
    print(f"{format:10} {z.nbytes:7} bytes, error {(z - x).norm() / x.norm():.1e}")

lr.save("y.safetensors", y)
assert (lr.load("y.safetensors") - y).norm() <= 1e-12 * y.norm()
