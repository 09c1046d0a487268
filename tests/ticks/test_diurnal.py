import numpy as np
import pytest

from pymc_ums import diurnal_basis

TIMES = 34_200 + 23_400 * np.random.default_rng(0).beta(0.6, 0.6, 2000)
GRID = np.linspace(TIMES.min(), TIMES.max(), 50)


@pytest.mark.parametrize("df", [1, 2, 3, 8, 30])
@pytest.mark.parametrize("times", [TIMES, TIMES[np.abs(TIMES - 45_000) > 2700]])
def test_columns_are_orthonormal_with_the_intercept(times, df):
    design = np.column_stack([np.ones(len(times)), diurnal_basis(times, df)])
    np.testing.assert_allclose(design.T @ design / len(times), np.eye(df + 1), atol=1e-10)


def test_a_cubic_spline_fitted_on_the_data_is_recovered_on_a_grid():
    def curve(t):
        u = (t - np.median(TIMES)) / 10_000
        return u - u**2 + 2 * np.maximum(u, 0) ** 3

    beta = diurnal_basis(TIMES, 4).T @ curve(TIMES) / len(TIMES)
    fitted = curve(TIMES).mean() + diurnal_basis(TIMES, 4, at=GRID) @ beta
    np.testing.assert_allclose(fitted, curve(GRID), atol=1e-10)


def test_the_basis_depends_on_neither_the_unit_nor_the_order():
    in_hours = diurnal_basis(TIMES[::-1] / 3600, at=TIMES / 3600)
    np.testing.assert_allclose(in_hours, diurnal_basis(TIMES), atol=1e-9)


def test_the_basis_is_flat_beyond_the_data():
    ends = diurnal_basis(TIMES, at=GRID[[0, -1]])
    np.testing.assert_array_equal(diurnal_basis(TIMES, at=[0, 86_400]), ends)


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        (TIMES, {"df": 0}, "df is 0"),
        (TIMES, {"df": 2.5}, "df is 2.5"),
        (TIMES, {"at": [1, np.nan]}, "at is nan at position 1"),
        (TIMES.reshape(2, -1), {}, "one column"),
        ([], {}, "Lower df"),
        (np.ones(50), {}, "Lower df"),
        (np.tile([1, 2, 3], 50), {"df": 3}, "Lower df"),
    ],
)
def test_bad_input_is_explained(times, options, message):
    with pytest.raises(ValueError, match=message):
        diurnal_basis(times, **options)
