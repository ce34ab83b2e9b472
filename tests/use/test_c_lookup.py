"""One lookup alone, on meshes that no design would have, against a scan of every simplex."""

import ctypes
import subprocess
from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from proof_designs import DIAMOND, fan, ring
from sample_meshes import lifted_hull, points_in
from scipy.spatial import Delaunay
from tools import needs

from pwactl import InputError, Triangulation
from pwactl._footprint import Footprint
from pwactl.geometry.refine import cut
from pwactl.proof.bounds.precision import DOUBLE, FLOAT
from pwactl.proof.bounds.table import MeshTable
from pwactl.use.c_export.lookup import lookup_operations, lookup_source
from pwactl.use.c_export.tables import build_tables, require_resolution

pytestmark = needs("g++")

# In C++ a real can count what is done to it.
COUNTING = """
#include <stdint.h>
static int operations;
struct real {
    NUMBER value;
    real() = default;
    constexpr real(NUMBER number) : value(number) {}
};
#define OPERATOR(type, sign) \\
    static type operator sign(real a, real b) { operations++; return a.value sign b.value; }
OPERATOR(real, +) OPERATOR(real, -) OPERATOR(real, *) OPERATOR(real, /)
OPERATOR(bool, <) OPERATOR(bool, <=) OPERATOR(bool, >) OPERATOR(bool, >=)
static real operator-(real a) { operations++; return -a.value; }
static real sum(real a, real b) { return a + b; }
static real difference(real a, real b) { return a - b; }
static real product(real a, real b) { return a * b; }
static real quotient(real a, real b) { return a / b; }
static real magnitude(real a) { return a < 0 ? -a : a; }
#define R(digits) real((NUMBER)digits##L)
#define TABLE static const
#define REAL_AT(table, at) table at
#define INDEX_AT(table, at) table at
#include "lookup.c"
extern "C" int run(int count, int n, int m, const real *offsets, real *values, int *places)
{
    int most = 0;
    for (int k = 0; k < count; k++) {
        operations = 0;
        places[k] = table_look_up(offsets + k * n, values + k * m);
        if (operations > most) most = operations;
    }
    return most;
}
"""


def counted(table, precision, folder, room=None):
    """The lookup as a function of many offsets. Each call checks the bound on operations."""
    tables = build_tables(table, precision, room)
    (folder / "lookup.c").write_text(lookup_source("table", tables, precision))
    (folder / "run.cpp").write_text(COUNTING)
    flags = ["-shared", "-fPIC", "-ffp-contract=off", f"-DNUMBER={precision.name}"]
    subprocess.run(["g++", *flags, "run.cpp", "-o", "run.so"], cwd=folder, check=True)
    run = ctypes.CDLL(str(folder / "run.so")).run

    def look_up(offsets):
        offsets = np.ascontiguousarray(offsets, precision.dtype)
        values = np.empty((len(offsets), tables.n_columns), precision.dtype)
        places = np.empty(len(offsets), np.intc)
        pointers = [ctypes.c_void_p(array.ctypes.data) for array in (offsets, values, places)]
        most = run(*offsets.shape, tables.n_columns, *pointers)
        assert 0 < most <= lookup_operations(tables)
        return places, values

    return look_up


def identity(mesh, values, level=1.0):
    """The columns are the coordinates, so a lookup returns the point that it interpolates at."""
    origin = np.zeros(mesh.dimension)
    return MeshTable(mesh, origin, np.asarray(values, float), level, level, mesh.vertices)


def last_share(table, states):
    """The largest t up to 1 for which t x is in the outer region."""
    corners = table.mesh.vertices[table.mesh.simplices]
    weights = np.linalg.inv(np.insert(corners, 0, 1, axis=2)).mT  # affine in x, for each corner
    spare = table.outer_level - table.lyapunov[table.mesh.simplices]
    rows = np.concatenate([weights, spare[:, None] @ weights], axis=1)  # Each must be at least 0.
    constants, slopes = rows[..., :1], rows[..., 1:] @ states.T
    with np.errstate(all="ignore"):
        roots = -constants / slopes
    first = np.where(slopes > 0, roots, 0).max(axis=1)
    last = np.where(slopes < 0, roots, 1).min(axis=1)
    return np.where(first <= last, last, 0).max(axis=0)


def cheese(points, seed):
    """A Delaunay mesh about vertex 0 with holes in it, and a V with many hills above the level."""
    random, simplices = np.random.default_rng(seed), Delaunay(points).simplices
    mesh = Triangulation(points, simplices)
    is_kept = (random.random(len(simplices)) > 0.15) | (simplices == 0).any(axis=1)
    mesh, _ = mesh.subset(is_kept & (mesh.volumes > 1e-12))
    values = random.uniform(0.1, 1.4, len(mesh.vertices)) * mesh.vertices.any(axis=1)
    return identity(mesh, values)


def scattered(n=2, count=150):
    return cheese(np.vstack([np.zeros(n), np.random.default_rng(1).uniform(-1, 1, (count, n))]), 1)


def grid():
    """Many vertices and edges lie on one ray, and some on the borders of sectors."""
    points = np.mgrid[-5:6, -5:6].reshape(2, -1).T / 8
    return cheese(np.roll(points, -len(points) // 2 + 1, axis=0), 2)


def shattered():
    """No two triangles beyond the fan share a vertex, so each edge is a slit."""
    table = grid()
    simplices = table.mesh.simplices.copy()
    apart = ~(simplices == table.origin_vertex).any(axis=1)
    source = np.r_[np.arange(len(table.lyapunov)), simplices[apart].ravel()]
    simplices[apart] = np.arange(len(table.lyapunov), len(source)).reshape(-1, 3)
    mesh = Triangulation(table.mesh.vertices[source], simplices)
    return identity(mesh, table.lyapunov[source])


def touching():
    """Triangles outside the diamond touch its sides with a corner, and with a part of an edge."""
    outer = [[0.5, 0.5], [1, 0.6], [0.6, 1], [-0.25, 0.75], [-0.75, 0.25], [-1, 1]]
    simplices = np.vstack([DIAMOND.simplices, [[5, 6, 7], [8, 9, 10]]])
    mesh = Triangulation(np.vstack([DIAMOND.vertices, outer]), simplices)
    return identity(mesh, 0.5 * (np.arange(11) > 0))


def least_room(table):
    counts = len(table.mesh.vertices), len(table.mesh.simplices)
    return Footprint(table.mesh.dimension, table.columns.shape[1], *counts).least_bytes


@pytest.mark.parametrize(
    ("make", "room"),
    [
        (scattered, None),
        (scattered, 0),
        (grid, None),
        (grid, 2900),
        (shattered, None),
        (shattered, 0),
        (touching, None),
        (lambda: scattered(3, 40), None),
    ],
)
def test_the_fallback_is_the_first_point_on_the_way_to_the_origin(make, room, tmp_path):
    table = make()
    states = np.random.default_rng(0).uniform(-1, 1, (1500, table.mesh.dimension))
    states *= table.reach * np.resize([1, 1, 1.5, 40], len(states))[:, None]
    places, points = counted(table, DOUBLE, tmp_path, room)(states)
    shares = last_share(table, states)
    assert np.abs(points - shares[:, None] * states).max() < 1e-9
    assert ((places >= 0) == (shares == 1)).all() and 0.1 < (shares == 1).mean() < 0.9


def collars(gaps=(1e-15, 1e-12, 3e-8, 1e-6, 0.3)):
    """Rings of slivers. Each vertex has twins on its ray, exactly or to within rounding."""
    sides, radii = 24, np.cumprod(1 + np.r_[0, gaps])
    inner = 1 + np.arange(sides)
    after = np.roll(inner, -1)
    strip = np.vstack(
        [np.c_[inner, after, inner + sides], np.c_[after, inner + sides, after + sides]]
    )
    simplices = [fan(ring(sides)).simplices, *(strip + sides * k for k in range(len(gaps)))]
    vertices = np.vstack([[0, 0], *(ring(sides, radius=radius) for radius in radii)])
    return Triangulation(vertices, np.vstack(simplices))


def needles():
    """Slivers along rays from the origin, whose edges the line can hardly be said to cross."""
    mesh = lifted_hull(2, 40)[0]
    for normal in [1, 0], [1, 1], [3, -1]:
        for offset in 2e-8, -1e-7, 1e-11:
            mesh, _ = cut(mesh, np.array(normal, float), offset)
    return mesh


def lattice():
    points = np.mgrid[-6:7, -6:7].reshape(2, -1).T / 7
    return Triangulation(points, Delaunay(points).simplices)


@pytest.mark.parametrize("precision", [FLOAT, DOUBLE], ids=["float", "double"])
@pytest.mark.parametrize("make", [collars, needles, lattice])
def test_every_state_is_served_within_the_shift(make, precision, tmp_path):
    mesh, random = make(), np.random.default_rng(0)
    table = identity(mesh, mesh.boundary_vertices * 1.0)
    on_faces = points_in(mesh, 30_000)
    on_rays = random.choice(mesh.vertices, 30_000) * random.random((30_000, 1))
    states = np.vstack([on_faces, on_rays])
    states = np.vstack(
        [states, states * (1 + precision.epsilon * random.integers(-4, 5, states.shape))]
    )
    states = states[
        Delaunay(mesh.vertices[mesh.boundary_vertices]).find_simplex(1.001 * states) >= 0
    ]
    places, points = counted(table, precision, tmp_path, least_room(table))(states)
    assert len(states) > 60_000 and (places >= 0).all()
    assert (np.abs(points - states) <= table.shift(precision)).all()


@pytest.mark.parametrize("level", [1, 0.999, 0.7])
@pytest.mark.parametrize("columns", [1, 4])
def test_a_full_32_kb_in_the_plane_takes_at_most_400_operations(columns, level, tmp_path):
    """The mesh is the largest of its kind that fits. A level below 1 cuts through its triangles."""
    for count in range(400, 0, -10):
        mesh, values = lifted_hull(2, count)
        table = replace(identity(mesh, values, level), columns=np.ones((len(values), columns)))
        if least_room(table) <= 31_500:
            break
    tables = build_tables(table, FLOAT, 31_500)
    assert 28_000 < sum(array.nbytes for array in tables.arrays.values()) <= 31_500
    assert len(mesh.simplices) > 900 and lookup_operations(tables) <= 400
    counted(table, FLOAT, tmp_path, 31_500)(np.random.default_rng(0).uniform(-1, 1, (5000, 2)))


@pytest.mark.parametrize("level", [0.8, 1])
@pytest.mark.parametrize("n", [1, 3, 4])
def test_the_bound_on_operations_holds_with_a_tree(n, level, tmp_path):
    """A cone has so few simplices that a call can come near the bound."""
    vertices = np.vstack([np.zeros(n), np.eye(n), -np.ones(n)])
    simplices = [[0, *facet] for facet in combinations(range(1, n + 2), n)]
    table = identity(Triangulation(vertices, simplices), np.arange(n + 2) > 0, level)
    states = np.vstack([points_in(table.mesh, 1000), 9 * points_in(table.mesh, 300)])
    assert set(counted(table, FLOAT, tmp_path)(states)[0]) >= {-1, 1}


def test_an_origin_that_is_not_0_and_more_columns_than_states(tmp_path):
    origin, columns = np.array([3.0, -7.0]), np.arange(20.0).reshape(5, 4)
    mesh = Triangulation(origin + DIAMOND.vertices, DIAMOND.simplices)
    table = MeshTable(mesh, origin, np.array([0.0, 1, 1, 1, 1]), 0.5, 1.0, columns)
    places, values = counted(table, FLOAT, tmp_path)([[0, 0], [0.25, 0], [0, 0.75], [-9, 0]])
    assert places.tolist() == [1, 1, 0, -1]
    assert np.allclose(values, columns[0] + [[0], [1], [6], [12]])


def test_a_vertex_whose_angle_would_underflow_is_refused():
    table = identity(fan([[1, 0], [0, 1], [-1, 0], [0, -1e-30]]), [0, 1, 1, 1, 1])
    require_resolution(table, DOUBLE)
    with pytest.raises(InputError, match="cannot tell the set point from the next vertex"):
        require_resolution(table, FLOAT)
