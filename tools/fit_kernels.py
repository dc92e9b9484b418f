"""Fit the rational approximations in ``mmljax/_model/families/coefficients.py``.

    python tools/fit_kernels.py           # rewrite the file
    python tools/fit_kernels.py --check   # fail if the file would change

Each group of functions shares one denominator. The fit is Sanathanan and Koerner's
iteratively reweighted linear least squares at Chebyshev nodes, to 120 digits, so
the coefficients are the same on every machine.
"""

import argparse
import decimal
import functools
import sys
from collections.abc import Callable, Sequence
from pathlib import Path

import mpmath as mp
import numpy as np

TARGET = Path(__file__).parents[1] / "mmljax" / "_model" / "families" / "coefficients.py"
NODES = 90
REWEIGHTINGS = 5

# Past these points the information equals that of complete data to about 1e-13.
WEIBULL_SATURATION = 3.55
NORMAL_SATURATION = 8.5
# The half line y >= 0 maps onto [-1, 1) by z = (y - pivot) / (y + pivot).
NORMAL_PIVOT = 4.0

Functions = Callable[[mp.mpf], Sequence[mp.mpf]]


def weibull(q: mp.mpf) -> list[mp.mpf]:
    """Integrals of pdf(w) (w - u)^j up to u = log q, divided by q."""
    return [
        -mp.expm1(-q) / q,
        -mp.hyper([1, 1], [2, 2], -q),
        2 * mp.hyper([1, 1, 1], [2, 2, 2], -q),
    ]


def normal_matrix(u: mp.mpf, centre: mp.mpf) -> list[mp.mpf]:
    """The type I information of the normal, in the basis (a, b - centre a)."""
    pdf, cdf = mp.npdf(u), mp.ncdf(u)
    slope = pdf / mp.ncdf(-u) - u
    m0 = cdf + pdf * slope
    m1 = pdf * (u * slope - 1)
    m2 = 2 * cdf + u * m1
    return [m0, m1 - centre * m0, m2 - 2 * centre * m1 + centre**2 * m0]


def half_line(z: mp.mpf) -> mp.mpf:
    return NORMAL_PIVOT * (1 + z) / (1 - z)


def normal_left(z: mp.mpf) -> list[mp.mpf]:
    y = half_line(z)
    m0, m1, m2 = (entry / mp.exp(-y * y / 2) for entry in normal_matrix(-y, -y))
    return [m0 / (y + NORMAL_PIVOT), m1, m2 * (y + NORMAL_PIVOT)]


def normal_right(z: mp.mpf) -> list[mp.mpf]:
    return normal_matrix(half_line(z), mp.mpf(0))


def normal_slope(z: mp.mpf) -> list[mp.mpf]:
    y = half_line(z)
    return [(mp.npdf(y) / mp.ncdf(-y) - y) * (y + NORMAL_PIVOT)]


def negative_dilogarithm(x: mp.mpf) -> mp.mpf:
    """Li2(-x), by identities that bring its argument within a half, where the series is quick."""
    if x > 1:
        return -(mp.pi**2) / 6 - mp.log(x) ** 2 / 2 - negative_dilogarithm(1 / x)
    return -x / (1 + x) * mp.hyper([1, 1, 1], [2, 2], x / (1 + x)) - mp.log1p(x) ** 2 / 2


def logistic_matrix(x: mp.mpf) -> list[mp.mpf]:
    """The type I information of the logistic up to u = log x, about the centre u."""
    # g[p][m] integrates (1 + t)^-p log(t / x)^m up to x. Each follows from lower p, by parts.
    g: dict[int, list[mp.mpf]] = {}
    dilogarithm = negative_dilogarithm(x)
    for p in (2, 3, 4):
        first = mp.log1p(x) + sum(row[0] for row in g.values())
        second = dilogarithm + sum(row[1] for row in g.values())
        g[p] = [entry / (p - 1) for entry in (1 - (1 + x) ** (1 - p), -first, -2 * second)]
    return [g[4][0], g[3][0] + g[4][1], g[2][0] + 2 * g[3][1] + g[4][2]]


def logistic_left(x: mp.mpf) -> list[mp.mpf]:
    return [entry / x for entry in logistic_matrix(x)]


def logistic_right(y: mp.mpf) -> list[mp.mpf]:
    """The information beyond u = -log y, about the centre u, less its powers of y."""
    u = -mp.log(y)
    complete = [mp.mpf(1) / 3, -u / 3, (mp.pi**2 + 3) / 9 + u * u / 3]
    entries = zip(complete, logistic_matrix(1 / y), (3, 2, 1), strict=True)
    return [(whole - seen) / y**power for whole, seen, power in entries]


def error_scales(values: Sequence[mp.mpf]) -> list[mp.mpf]:
    """An off-diagonal entry may cross zero, so the diagonal sets its scale."""
    if len(values) == 1:
        return [abs(values[0])]
    return [values[0], mp.sqrt(values[0] * values[2]), values[2]]


def horner(coefficients: Sequence[mp.mpf], z: mp.mpf) -> mp.mpf:
    return functools.reduce(lambda total, c: total * z + c, coefficients[::-1], mp.mpf(0))


def chebyshev_nodes(low: float, high: float, count: int) -> list[mp.mpf]:
    angles = (mp.pi * (2 * i + 1) / (2 * count) for i in range(count))
    return [low + (high - low) * (1 + mp.cos(angle)) / 2 for angle in angles]


def least_squares(rows: list[list[mp.mpf]]) -> list[mp.mpf]:
    """Solve rows[:, :-1] x = rows[:, -1]; the working precision allows normal equations."""
    # Python's decimals do this arithmetic many times faster than mpmath.
    with decimal.localcontext(prec=mp.mp.dps):
        table = np.array([[decimal.Decimal(str(x)) for x in row] for row in rows])
        system = table[:, :-1].T @ table
        for i in range(len(system)):
            pivot = system[i] / system[i, i]
            system -= np.outer(system[:, i], pivot)
            system[i] = pivot
    return [mp.mpf(str(x)) for x in system[:, -1]]


def fit(functions: Functions, low: float, high: float, degree: int) -> list[list[float]]:
    """Numerators, then the denominator, lowest power first."""
    nodes = chebyshev_nodes(low, high, NODES)
    table = [functions(z) for z in nodes]
    size, groups = degree + 1, len(table[0])
    denominator = [mp.mpf(1)]
    for _ in range(REWEIGHTINGS):
        rows = []
        for z, values in zip(nodes, table, strict=True):
            powers = [z**power for power in range(size)]
            for group, scale in enumerate(error_scales(values)):
                row = [mp.mpf(0)] * (groups * size)
                row[group * size : (group + 1) * size] = powers
                row += [-values[group] * power for power in powers[1:]] + [values[group]]
                weight = 1 / (scale * horner(denominator, z))
                rows.append([entry * weight for entry in row])
        solution = least_squares(rows)
        denominator = [mp.mpf(1), *solution[groups * size :]]
    numerators = [solution[group * size : (group + 1) * size] for group in range(groups)]
    return [[float(c) for c in polynomial] for polynomial in [*numerators, denominator]]


def worst_error(functions: Functions, low: float, high: float, fitted: list[list[float]]) -> float:
    """The largest scaled error of the rounded coefficients, refusing a fit with a pole."""
    *numerators, denominator = fitted
    for root in mp.polyroots(denominator[::-1], maxsteps=2000, extraprec=400):
        if abs(mp.im(root)) < 1e-3 and low - 1e-3 <= mp.re(root) <= high + 1e-3:
            raise ArithmeticError(f"{functions.__name__} has a pole at {mp.nstr(root, 6)}")
    worst = mp.mpf(0)
    for z in chebyshev_nodes(low, high, 4 * NODES):
        values = functions(z)
        for numerator, value, scale in zip(numerators, values, error_scales(values), strict=True):
            worst = max(worst, abs(horner(numerator, z) / horner(denominator, z) - value) / scale)
    return float(worst)


def source() -> str:
    right_end = (NORMAL_SATURATION - NORMAL_PIVOT) / (NORMAL_SATURATION + NORMAL_PIVOT)
    kernels = [
        (weibull, 0.0, float(mp.exp(WEIBULL_SATURATION)), 12),
        (normal_left, -1.0, 1.0, 17),
        (normal_right, -1.0, right_end, 17),
        (normal_slope, -1.0, 1.0, 9),
        (logistic_left, 0.0, 1.0, 8),
        (logistic_right, 0.0, 1.0, 8),
    ]
    lines = [
        '"""Written by ``tools/fit_kernels.py``: numerators, then their denominator."""',
        "",
        f"WEIBULL_SATURATION = {WEIBULL_SATURATION}",
        f"NORMAL_SATURATION = {NORMAL_SATURATION}",
        f"NORMAL_PIVOT = {NORMAL_PIVOT}",
    ]
    for functions, low, high, degree in kernels:
        fitted = fit(functions, low, high, degree)
        error = worst_error(functions, low, high, fitted)
        lines += ["", f"# Largest relative error: {error:.0e}", f"{functions.__name__.upper()} = ("]
        for polynomial in fitted:
            lines += ["    (", *(f"        {c!r}," for c in polynomial), "    ),"]
        lines.append(")")
    return "\n".join(lines) + "\n"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--check", action="store_true", help="compare instead of writing")
    check = parser.parse_args().check
    with mp.workdps(120):
        text = source()
    if not check:
        TARGET.write_text(text)
    elif TARGET.read_text() != text:
        print(f"{TARGET.name} is not what this script produces", file=sys.stderr)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
