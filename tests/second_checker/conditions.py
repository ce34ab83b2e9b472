"""The claim at each point: the mesh is sound, the limits hold, and V falls, sliding or not."""

from collections import defaultdict
from itertools import combinations, product
from math import factorial

import numpy as np
import shapely
from scipy.optimize import linprog

from second_checker.design import (
    Locator,
    corner_weights,
    determinants,
    fractions,
    mixed,
    require,
)
from second_checker.plant import corners_of

ALLOWANCE = 1e-6  # of the reach, as the manual grants it
ROUNDING = 1e-9  # of a sum's terms, where it is formed in doubles
MOST_EXACT = 6000  # simplices times (n + 1)!, which takes about a second in fractions
SAMPLES = 12  # random points on each simplex or face, for a plant with expressions
NUDGE = 1e-9  # of the way to a simplex's middle, so that an expression takes its branch there


def check_conditions(plant, design):
    work = len(design.simplices) * factorial(plant.n + 1)
    number = fractions if plant.is_exact and work <= MOST_EXACT else np.asarray
    others = np.setdiff1d(design.outer, design.centre)
    require(design.v[others] > 0, "V is not positive")
    is_at_rest = design.is_filter | (design.u[design.centre] == plant.set_input)
    require(is_at_rest, "u at the set point is not its input")
    require(design.rate > 0, "the decay rate is not positive")
    check_facets(design, number)
    locator = Locator(design, design.simplices)
    check_overlap(design, locator)
    modes = checked_modes(plant, design)
    check_domain(plant, design)
    check_inputs(plant, design, modes)
    check_noise(plant, design)
    check_decrease(plant, design, modes, number)
    check_sliding(plant, design, modes, locator)


def check_facets(design, number):
    """Each facet that meets the region has one simplex on each side."""
    corners = number(design.x)[design.simplices]
    signs = np.sign(determinants(corners[:, 1:] - corners[:, :1])).astype(int)
    require(signs != 0, "a simplex is flat")
    sides = defaultdict(list)
    for apex in range(design.simplices.shape[1]):
        facets = np.delete(design.simplices, apex, axis=1)
        meets = design.in_region[facets].any(axis=1)
        for facet, sign in zip(facets[meets].tolist(), signs[meets].tolist(), strict=True):
            sides[tuple(facet)].append(sign * (-1) ** apex)
    require([sorted(pair) == [-1, 1] for pair in sides.values()], "a facet is open or folded")


def check_overlap(design, locator):
    """Points of the region, one in each of some simplices, are inside no other."""
    (rows, corners), random = design.corners(), np.random.default_rng(0)
    for row in random.permutation(len(design.simplices))[:100]:
        point = random.dirichlet(np.ones(np.sum(rows == row))) @ corners[rows == row]
        depths = locator.weights(point, slice(None)).min(axis=1)
        require(np.delete(depths, row) < 1e-6, "two simplices overlap")


def slack_of(design):
    """(n,): how far a vertex may pass a side."""
    return ALLOWANCE * design.reach + 4 * np.spacing(np.abs(design.x[design.centre]))


def checked_modes(plant, design):
    """(S,): the mode of each simplex, found without the file's word for it."""
    oversteps = plant.oversteps(design.x, slack_of(design))[design.simplices].max(axis=1)
    require(oversteps.min(axis=1) <= 1, "a simplex lies in no one mode")
    return oversteps.argmin(axis=1)


def check_domain(plant, design):
    (rows, corners), slack, (a, b) = design.corners(), slack_of(design), plant.walls
    require(corners @ a.T - b <= np.abs(a) @ slack, "the region leaves the domain")
    if plant.polygon:
        order = rows.argsort(kind="stable")
        pieces = shapely.convex_hull(shapely.multipoints(corners[order], indices=rows[order]))
        require(plant.polygon.buffer(slack.max()).covers(pieces), "the region leaves the domain")


def band_corners(design):
    """(N, m) each: the inputs that the loop may hold at the vertices."""
    if not design.band.any() and not design.is_filter:
        return [design.u]
    below, above = (design.ends + design.band * [[-1], [1]]).swapaxes(0, 1)
    return [np.where(up, above, below) for up in product([False, True], repeat=below.shape[1])]


def check_inputs(plant, design, modes):
    """The law keeps every limit in the region, and the plain ones in the collar too."""
    room = 1e-14 * np.abs(design.u).max(initial=0)
    vertices, modes = design.simplices.ravel(), modes.repeat(plant.n + 1)
    excess = plant.input_excess(design.x[vertices], design.u[vertices], modes)
    require(excess <= room, "an input breaks a limit")
    for u in band_corners(design):
        excess = plant.input_excess(design.x[vertices], u[vertices], modes, plain=False)
        require(excess <= room, "an input in the band breaks a joint limit")
    vertices = np.unique(design.outer)
    require(design.ends[vertices, 0] <= design.u[vertices], "u is below its interval")
    require(design.ends[vertices, 1] >= design.u[vertices], "u is above its interval")
    excess = plant.input_excess(design.x[vertices], design.u[vertices], None, joint=False)
    require(excess <= room, "an input breaks a limit")


def check_noise(plant, design):
    """From corners of the region, a measured state is on the mesh, and its input in the band."""
    if not plant.noise.any() or not plant.m:
        return
    locator = Locator(design, design.outer)
    x = np.random.default_rng(0).permutation(design.corners()[1])[:300]
    ends, band = locator.values(design.ends, x), locator.values(design.band, x)
    for error in corners_of(plant.noise):
        require(locator.locate(x + error)[1] > -1e-6, "a measured state is off the mesh")
        excess = (locator.values(design.ends, x + error) - ends) * [[-1], [1]] - band
        require(excess <= ROUNDING * np.abs(design.u).max(), "noise takes an input out of its band")


def points_on(plant, design, faces, number=np.asarray):
    """Where V must fall on these ``faces``: each point's face (k,), and its weights (k, c)."""
    low, high = number([design.target, design.level])
    rows, weights = corner_weights(number(design.v)[faces], low, high)
    if not plant.is_affine:
        random = np.random.default_rng(0)
        owners = np.repeat(np.arange(len(faces)), SAMPLES)
        more = random.dirichlet(np.full(faces.shape[1], 0.5), len(owners))
        values = mixed(more, design.v[faces[owners]])
        wanted = (low <= values) & (values <= high)
        rows, weights = np.r_[rows, owners[wanted]], np.r_[weights, more[wanted]]
    wanted = (design.v[faces].max(axis=1) > design.target)[rows]
    return rows[wanted], weights[wanted]


def velocities(plant, design, vertices, weights, cells, modes, number=np.asarray):
    """(G, k, n): all that the plant can do at points with these ``weights`` on these ``vertices``.

    Each point is seen from inside its simplex in ``cells``. With no target set, the velocity that
    is left at the set point is taken off, and ``check_residual`` judges it.
    """
    x = mixed(weights, number(design.x)[vertices])
    if not plant.is_affine:
        x = x + NUDGE * (design.x[design.simplices[cells]].mean(axis=1) - x)
    at_centre = (weights * (vertices == design.centre)).sum(axis=1, keepdims=True)
    rest = [np.tile(number(one[design.centre]), (len(x), 1)) for one in (design.x, design.u)]
    found = []
    for table, error, member in product(
        band_corners(design), corners_of(plant.input_error), plant.members
    ):
        u = mixed(weights, number(table + error)[vertices])
        found.append(plant.velocity(x, u, modes[cells], member, number))
        if plant.is_affine and not design.target:
            u = np.tile(number(table + error)[design.centre], (len(x), 1))
            found[-1] -= at_centre * plant.velocity(rest[0], u, modes[cells], member, number)
    return np.array(found)


def check_decrease(plant, design, modes, number):
    corners, values = number(design.x)[design.simplices], number(design.v)[design.simplices]
    edges, rises = corners[:, 1:] - corners[:, :1], values[:, 1:] - values[:, :1]
    by_cramer = [
        determinants(np.where(np.arange(plant.n) == axis, rises[:, :, None], edges))
        for axis in range(plant.n)
    ]
    gradients = np.stack(by_cramer, axis=1) / determinants(edges)[:, None]

    rows, weights = points_on(plant, design, design.simplices, number)
    away = mixed(weights, values[rows]) > 0
    rows, weights = rows[away], weights[away]
    f = velocities(plant, design, design.simplices[rows], weights, rows, modes, number)
    terms, demand = gradients[rows] * f, number(design.rate) * mixed(weights, values[rows])
    room = 0 if number is fractions else 100 * ROUNDING * np.abs(terms).sum(axis=2)
    require(terms.sum(axis=2) + demand <= room, "V does not fall at the stated rate")
    if not design.target:
        check_residual(plant, design, modes)


def check_residual(plant, design, modes):
    """What is left of the velocity at the set point is a millionth of the speeds round it."""
    fan = np.flatnonzero((design.simplices == design.centre).any(axis=1))
    vertices, modes = design.simplices[fan].ravel(), modes[fan].repeat(plant.n + 1)
    for member, error in product(plant.members, corners_of(plant.input_error)):
        f = plant.velocity(design.x[vertices], design.u[vertices] + error, modes, member)
        speeds = np.abs(f / design.reach).max(axis=1)
        distances = np.abs((design.x[vertices] - plant.set_point) / design.reach).max(axis=1)
        gain = (speeds[distances > 0] / distances[distances > 0]).max()
        rises = Locator(design, design.simplices[fan]).gradients(design.v, slice(None))
        rises = (rises * f[distances == 0]).sum(axis=1)  # A relay may push inward from all sides.
        is_small = speeds[distances == 0] <= plant.n * ALLOWANCE * gain
        require(is_small | (rises <= 0), "the set point is no equilibrium")


def shared_faces(plant, design, modes):
    """Arrays of faces of one size each, with a list of the simplices round each face.

    These are the faces between modes, or all if an expression may jump anywhere.
    """
    may_jump = any(word in str(plant.modes) for word in ("sign", "sgn"))
    if len(set(modes)) == 1 and not may_jump:
        return
    for size in range(1, plant.n + 1):
        around = defaultdict(list)
        for corners in combinations(range(plant.n + 1), size):
            faces = design.simplices[:, corners]
            for row in np.flatnonzero(design.in_region[faces].any(axis=1)):
                around[tuple(faces[row].tolist())].append(row)
        wanted = {k: rows for k, rows in around.items() if may_jump or len({*modes[rows]}) > 1}
        if wanted:
            yield np.array(list(wanted)), list(wanted.values())


def check_sliding(plant, design, modes, locator):
    for faces, around in shared_faces(plant, design, modes):
        rows, weights = points_on(plant, design, faces)
        values = mixed(weights, design.v[faces[rows]])
        pairs = [(k, cell) for k in np.flatnonzero(values > 0) for cell in around[rows[k]]]
        if not pairs:
            continue
        points, cells = np.transpose(pairs)
        rows, weights, values = rows[points], weights[points], values[points]
        f = velocities(plant, design, faces[rows], weights, cells, modes) / values[:, None]
        hosts = np.array([cells[0] for cells in around])
        terms = locator.gradients(design.v, hosts[rows]) * f
        excess = terms.sum(axis=2) + design.rate - 100 * ROUNDING * np.abs(terms).sum(axis=2)
        for row in np.unique(rows[(excess > 0).any(axis=0)]):
            off_face = ~np.isin(design.simplices[hosts[row]], faces[row])
            normals = locator.slopes[hosts[row], off_face] / design.reach
            flows = f[:, rows == row].reshape(-1, plant.n) @ normals.T
            worst = worst_sliding(excess[:, rows == row].ravel() / design.rate, flows)
            require(worst <= 1e-6, "V does not fall at the stated rate while sliding")


def worst_sliding(excess, flows):
    """The greatest mean ``excess`` of a mix of velocities whose ``flows`` off the face cancel."""
    flows = flows / np.abs(flows).max(axis=0, initial=1e-300)
    equalities = np.vstack([flows.T, np.ones(len(flows))])
    best = linprog(-excess, A_eq=equalities, b_eq=np.eye(len(equalities))[-1])
    assert best.status in (0, 2), best.message
    return -best.fun if best.status == 0 else -np.inf  # With no such mix, nothing slides.
