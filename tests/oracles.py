"""Independent answers: the test operators as dense matrices, and closed forms."""

import numpy as np
from scipy.fft import dst
from scipy.linalg import circulant, svdvals
from scipy.spatial.distance import cdist
from scipy.special import gamma, hankel1, kv

KAPUR_ROKHLIN = [
    4.967362978287758,
    -16.20501504859126,
    25.85153761832639,
    -22.22599466791883,
    9.930104998037539,
    -1.817995878141594,
]


class Contour:
    def __init__(self, n):
        t = np.linspace(0, 2 * np.pi, n, endpoint=False)
        radius, slope, bend = 1 + 0.3 * np.cos(5 * t), -1.5 * np.sin(5 * t), -7.5 * np.cos(5 * t)
        speed = np.hypot(radius, slope)
        self.z = radius * np.exp(1j * t)
        self.normal = (radius - 1j * slope) * np.exp(1j * t) / speed
        self.weight = 2 * np.pi * speed / n
        self.curvature = (radius**2 + 2 * slope**2 - radius * bend) / speed**3

    def gaps(self):
        return np.subtract.outer(self.z, self.z) + np.eye(len(self.z))

    def corrected_weights(self):
        factors = np.ones(len(self.z))
        factors[0] = 0
        factors[1:7] += KAPUR_ROKHLIN
        factors[-6:] += KAPUR_ROKHLIN[::-1]
        return circulant(factors) * self.weight

    def combined_field(self, gaps, k):
        r = abs(gaps)
        return k / 4 * (hankel1(0, k * r) + 1j * hankel1(1, k * r) * (gaps * self.normal.conj()).real / r)


def bie(n):
    c = Contour(n)
    layer = (c.normal / c.gaps()).real
    layer[np.diag_indices(n)] = -c.curvature / 2
    return np.eye(n) / 2 + layer * c.weight / (4 * np.pi)


def ntd(n):
    c = Contour(n)
    layer = (c.normal[:, None] / c.gaps()).real
    layer[np.diag_indices(n)] = c.curvature / 2
    single = -np.log(abs(c.gaps())) * c.corrected_weights() / (2 * np.pi)
    return single @ np.linalg.inv(np.eye(n) / 2 + layer * c.weight / (2 * np.pi))


def helmholtz(n, k=10):
    c = Contour(n)
    return np.eye(n) / 2 + c.combined_field(c.gaps(), k) * c.corrected_weights()


def frontal_times(x):
    """In the sine basis each mode sees a tridiagonal problem across the 25 grid columns of a side."""
    decay = np.arccosh(2 - np.cos(np.pi * np.arange(1, len(x) + 1) / (len(x) + 1)))
    symbol = 2 * np.cosh(decay) - 2 * np.sinh(25 * decay) / np.sinh(26 * decay)
    return dst((symbol * dst(x, 1, axis=0, norm="ortho").T).T, 1, axis=0, norm="ortho")


def frontal(n):
    return frontal_times(np.eye(n))


def plugin_matrix(n, diagonal=2):
    i = np.arange(n)
    return diagonal * np.eye(n) + np.outer(i % 7 - 3, 1 / (1 + i))


def gaussian(shape, is_complex=False, seed=0):
    rng = np.random.default_rng(seed)
    return rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if is_complex else 0)


def kernel(n, is_complex=False):
    """Well conditioned, not symmetric, and of low rank off the diagonal."""
    x = np.arange(n)
    gap = np.subtract.outer(x, x)
    return 3 * np.eye(n) + np.exp((1j if is_complex else 1) * x / n) / (1 + abs(gap)) / (2 + np.sign(gap))


def covariance(points, length=0.3):
    return np.exp(-cdist(points, points) / length)


def norm(a):
    """The 2-norm; for a large matrix from below, by block power iteration."""
    if min(a.shape) <= 300:
        return np.linalg.norm(a, 2)
    q = gaussian((a.shape[1], 8))
    for _ in range(8):
        q = np.linalg.qr((np.linalg.qr(a @ q)[0].conj().T @ a).conj().T)[0]
    return np.linalg.norm(a @ q, 2)


def error(approximation, exact):
    exact = np.asarray(exact)
    assert approximation.shape == exact.shape
    unit = abs(exact).max() or 1
    difference, exact = ((part / unit).reshape(len(exact), -1) for part in (approximation - exact, exact))
    return norm(difference) / (norm(exact) or 1)


def rounding(size, stages=2):
    """What so many backward stable stages may lose on a matrix of this size, relative to the product of the norms.

    Rounding errors add like random numbers, so a sum of n terms loses about √n ε (Higham and Mary, SIAM J. Sci. Comput.
    41, 2019). The 2 stands for the operations that even the smallest sum has around it."""
    return stages * (np.sqrt(size) + 2) * np.finfo(float).eps


def bisection_order(points, indices=None):
    indices = np.arange(len(points)) if indices is None else indices
    if len(indices) < 2:
        return indices
    along = points[indices, np.argmax(np.ptp(points[indices], axis=0))]
    halves = np.split(indices[np.lexsort((indices, along))], [(len(indices) + 1) // 2])
    return np.concatenate([bisection_order(points, half) for half in halves])


def svd_storage(a, leaf_size):
    """Returns a function of a threshold: the floats per unknown if each node's ranks are those of its blocks' SVDs."""
    n = len(a)

    def spectra(own, height):
        others = np.setdiff1d(np.arange(n), own)
        children = [spectra(half, height - 1) for half in np.array_split(own, 2)] if height else []
        return len(own), svdvals(a[np.ix_(own, others)]), svdvals(a[np.ix_(others, own)]), children

    def count(node, threshold):
        size, row_values, col_values, children = node
        below = [count(child, threshold) for child in children]
        scalars, rows, cols = np.sum(below, axis=0) if below else (0, size, size)
        ku, kv = (row_values > threshold).sum(), (col_values > threshold).sum()
        return scalars + rows * cols + rows * ku + cols * kv, ku, kv

    tree = spectra(np.arange(n), ((n - 1) // leaf_size).bit_length())
    return lambda threshold: count(tree, threshold)[0] * (2 if np.iscomplexobj(a) else 1) / n


DEFINITE = ["covariance", "ill", "plane", "blocks", "diagonal", "stiff", "one", "tiny"]


def definite(name, is_complex, n=330):
    """A positive definite matrix in scrambled order, and its points. `ill` and `stiff` have conditions near 1e10."""
    n = {"one": 1, "tiny": 7}.get(name, n)
    rng = np.random.default_rng(0)
    place = rng.permutation(n)
    points = rng.random((n, 2)) if name == "plane" else place[:, None] / n
    r, gap = cdist(points, points), abs(place[:, None] - place)
    if name == "ill":
        a = np.exp(-200 * r**2) + 5e-9 * np.eye(n)
    elif name == "blocks":
        a = (gap < 83) * (place[:, None] // 83 == place // 83) * np.exp(-r)
    elif name == "diagonal":
        a = np.diag(1.0 + place % 5)
    elif name == "stiff":
        a = np.select([gap == 0, gap == 1, gap == 2], [6.0, -4.0, 1.0])
    else:
        a = np.exp(-r / 0.3) + (n == 1)
    tone = np.exp(0.3j * place) if is_complex else np.ones(n)
    return tone[:, None] * a * tone.conj(), points


def radial_formula(name, points, length=None, wavenumber=None, nu=None, targets=None):
    """The entries of a kernel, with 0 for what is infinite."""
    length = np.asarray(1 if length is None else length)
    r, planar = cdist((points if targets is None else targets) / length, points / length), points.shape[1] == 2
    apart = np.where(r == 0, 1, r)
    if callable(name):
        return name(r)
    if name in ("laplace", "helmholtz"):
        flat = 0.25j * hankel1(0, wavenumber * apart) if wavenumber else -np.log(apart) / (2 * np.pi)
        return (r > 0) * (flat if planar else (np.exp(1j * wavenumber * r) if wavenumber else 1) / (4 * np.pi * apart))
    plain = {"gaussian": lambda: np.exp(-(r**2) / 2), "linear": lambda: -r, "cubic": lambda: r**3}
    if name in (plain := plain | {"thin_plate": lambda: r**2 * np.log(apart)}):
        return plain[name]()
    nu = {"exponential": 0.5, "matern32": 1.5, "matern52": 2.5}.get(name, nu)
    x = np.sqrt(2 * nu) * apart
    return np.where(r == 0, 1, 2 ** (1 - nu) / gamma(nu) * x**nu * kv(nu, x))
