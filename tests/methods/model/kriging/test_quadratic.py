import numpy as np
import pytest

from vrpopt.methods.model.kriging.quadratic import least_squares


def test_resolves_curvatures_that_differ_by_1e7():
    rng = np.random.default_rng(0)
    rotation, curvatures = np.linalg.qr(rng.standard_normal((4, 4)))[0], np.geomspace(1, 1e7, 4)
    s = rng.standard_normal((25, 4))
    rises = 3 + s.sum(axis=1) + (s @ rotation) ** 2 @ curvatures / 2
    model, residual = least_squares(s, rises)
    assert residual < 1e-12
    assert np.linalg.eigvalsh(model.unit * model.hessian) == pytest.approx(curvatures)
    assert [model.unit * (model.offset + model.change(row)) for row in s] == pytest.approx(rises)


def test_the_residual_shows_a_cubic_term():
    s = np.random.default_rng(0).standard_normal((20, 2))
    assert least_squares(s, (s**2).sum(axis=1) + 1e-3 * s[:, 0] ** 3)[1] > 1e-5


def test_points_on_a_line_determine_nothing():
    s = np.column_stack([np.arange(12.0), np.zeros(12)])
    with np.errstate(all="ignore"):
        assert least_squares(s, s[:, 0] ** 2)[1] == np.inf


def test_the_error_of_the_gradient_matches_its_scatter():
    rng = np.random.default_rng(0)
    s = rng.standard_normal((60, 2))
    rises = 1 + s.sum(axis=1) ** 2
    models = [least_squares(s, rises * (1 + 1e-6 * rng.standard_normal(60)))[0] for _ in range(200)]
    errors = np.mean([model.unit * np.linalg.norm(model.gradient_error, axis=1) for model in models], axis=0)
    assert np.std([model.unit * model.gradient for model in models], axis=0) / errors == pytest.approx(
        1, rel=0.2
    )
