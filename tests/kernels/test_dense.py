"""The compiled eliminations, at each width of vector, against LAPACK."""

import ctypes
import shutil
import subprocess
from types import SimpleNamespace

import numpy as np
import pytest

from parporo.kernels import dense, library
from parporo.linalg.condensation import block_order
from tests.kernels.test_sweep import TARGETS


@pytest.fixture(scope="module", params=TARGETS, autouse=True)
def compiled(request, tmp_path_factory):
    if not shutil.which("cc"):
        pytest.skip("no C compiler")
    path, source = tmp_path_factory.mktemp("kernels") / "dense.so", library.SOURCE.with_name("dense.c")
    subprocess.run(["cc", *library.FLAGS, *TARGETS[request.param], "-o", path, source], check=True)
    built = SimpleNamespace(functions=ctypes.CDLL(str(path)))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("parporo.kernels.calls.library", lambda: built)
        yield


def definite(random, count, size):
    tall = random.normal(size=(count, size, 2 * size))
    return tall @ tall.swapaxes(1, 2)


def test_inverse_factors_of_every_size_read_only_their_own_lower_triangle():
    random = np.random.default_rng(0)
    for size in range(1, 40):
        matrices = definite(random, 3, size)
        expected = np.linalg.inv(np.linalg.cholesky(matrices))
        matrices[0] = np.nan
        found = dense.invert_factors(np.tril(matrices))
        assert np.isnan(found[0, -1]).all()
        np.testing.assert_allclose(found[1:], expected[1:], atol=1e-11)


@pytest.mark.parametrize(("uniform", "has_rest"), [(True, False), (True, True), (False, True)])
@pytest.mark.parametrize("sizes", [(2, 3, 3, 2), (2, 10, 5, 4), (3, 4, 4, 3), (3, 10, 6, 9)])
def test_condensing_gives_the_schur_complement(sizes, uniform, has_rest):
    (dimension, modes, faces, face_modes), random = sizes, np.random.default_rng(1)
    scalars, inner, order = modes + faces * face_modes, dimension * modes, block_order(*sizes)
    gradient, alike = random.normal(size=(3, scalars, dimension, modes)), definite(random, 3, scalars)
    tensor = definite(random, 1, dimension**2).reshape([dimension] * 4)
    rest, compliance = definite(random, 3, len(order)), definite(random, 1, modes)
    work = random.normal(size=(3, len(order), modes))

    stiffness = np.einsum("cuam,iajb,cvbm->ciujv", gradient, tensor, gradient, optimize=True)
    stiffness = stiffness.reshape(rest.shape) + np.kron(np.eye(dimension), alike)
    stiffness = uniform * stiffness[:, order][:, :, order] + has_rest * rest
    rows = [[stiffness, -work[:, order]], [work[:, order].swapaxes(1, 2), compliance.repeat(3, axis=0)]]
    (own, upper), (lower, kept) = (
        np.split(part, [inner], 2) for part in np.split(np.block(rows), [inner], 1)
    )
    factor = np.linalg.inv(np.linalg.cholesky(own))
    expected = kept - lower @ np.linalg.solve(own, upper), factor, factor @ upper

    moduli = tensor.swapaxes(1, 2).reshape(1, dimension**2, -1)
    terms = (gradient.reshape(3, scalars, -1), moduli, alike) if uniform else (None,) * 3
    parts = dense.MatrixParts(*terms, rest if has_rest else None)
    found = dense.condense_cells(parts, work, compliance, order, dimension, modes)
    for first, second in zip(found, expected, strict=True):
        np.testing.assert_allclose(first, second, rtol=0, atol=1e-12 * abs(second).max())
    with pytest.raises(np.linalg.LinAlgError):
        dense.condense_cells(parts._replace(rest=-1e6 * rest), work, compliance, order, dimension, modes)
