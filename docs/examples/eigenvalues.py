"""The vibrations of a box from its element matrices, and the gap of a spin chain."""

import numpy as np
import scipy.sparse

import torchlr as lr


def line(length, cells=60):
    """The stiffness and the mass of linear elements, with both ends fixed."""
    h, options = length / cells, {"offsets": [-1, 0, 1], "shape": (cells - 1,) * 2}
    stiffness = scipy.sparse.diags_array([-1 / h, 2 / h, -1 / h], **options)
    return stiffness, scipy.sparse.diags_array([h / 6, 2 * h / 3, h / 6], **options)


# Trilinear elements in a box of 1 × 1 × 2 have 205,379 unknowns. Two sides are equal, so some
# frequencies are double.
stiffnesses, masses = zip(*map(line, [1, 1, 2]), strict=True)
mass, shape = dict(enumerate(masses)), (59, 59, 59)
K = lr.KroneckerOperator([mass | {k: part} for k, part in enumerate(stiffnesses)], shape)
modes = lr.eigsh(K, k=5, mass=lr.KroneckerOperator([mass], shape), format="tucker")
print(modes.message, "\nλ / π²:", modes.values / np.pi**2)
assert np.allclose(modes.values / np.pi**2, [2.25, 3, 4.25, 5.25, 5.25], rtol=1e-2)

# Twenty spins in a transverse field have a million states. The gap closes towards a field of 1.
X, Z = np.array([[0.0, 1.0], [1.0, 0.0]]), np.diag([1.0, -1.0])
bonds = lr.KroneckerOperator([{k: -Z, k + 1: Z} for k in range(19)], (2,) * 20)
field = lr.KroneckerOperator([{k: -X} for k in range(20)], (2,) * 20)
vectors = None
for strength in (2.0, 1.5):
    pairs = lr.eigsh(bonds + strength * field, k=2, x0=vectors, rtol=1e-4)
    vectors, ground = pairs.vectors, pairs.x  # They are the next start.
    along = ground.dot(ground.mode_product(X, 10))
    print(f"field {strength}: gap {pairs.values.diff().item():.3f}, ⟨X⟩ in the middle {along:.3f}")
