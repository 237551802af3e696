import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import label, map_coordinates

from benchmarks import experiments
from tests.builders import assert_tidy
from treecrown.contour import front
from treecrown.contour.filters import blur
from treecrown.contour.layered import add_contour_force, evolve_layered
from treecrown.contour.outline import shape_of, trace
from treecrown.contour.prior import Prior
from treecrown.contour.single import add_nonlocal
from treecrown.networks.unet import HEAD, STUDENT, UNet, packaged


def prior(radius):
    return Prior.for_radius(radius, 1.0, 0.8 / radius, radius, radius)


@pytest.mark.parametrize("radius", [5, 10, 15])
def test_a_disc_settles_at_the_priors_radius(radius):
    radii = experiments.radii_of(experiments.settle(experiments.STARTS["one disc"], radius))
    assert radii == pytest.approx([radius], rel=0.03)


@pytest.mark.parametrize("radius", [5, 10, 15])
def test_a_layer_settles_at_the_priors_radius(radius):
    strong = Prior.for_radius(radius, 0.5 * radius, 1.0, radius, radius)
    nothing = np.zeros((80, 80), "f4")
    owner, depth = evolve_layered(
        np.array([[40.3, 39.6, radius]]), nothing, strong, overlap=1, duration=300, rest=0
    )
    area = shape_of(trace(owner, depth, nothing + 1)[0])[0]
    assert np.sqrt(area / np.pi) == pytest.approx([radius], rel=0.03)


def test_both_forces_agree_with_the_papers_contour_integral():
    p, angle = prior(8), np.linspace(0, 2 * np.pi, 721)
    z = (9 + 2 * np.cos(3 * angle)) * np.exp(1j * angle) + (40 + 40j)
    middle, normal = (z[1:] + z[:-1]) / 2, -1j * np.diff(z)

    def integral(points):
        apart = points[:, None] - middle
        distance = np.abs(apart) + 1e-12
        return p.beta * (
            (apart.conj() * normal).real / distance * p.interaction.slope(distance)
        ).sum(axis=1)

    shape, (y, x) = shapely.Polygon(np.column_stack([z.real, z.imag])), np.indices((80, 80))
    phi = shapely.distance(shape.boundary, shapely.points(x, y)) * (
        2 * shapely.contains_xy(shape, x, y) - 1
    )
    phi, field = phi.astype("f4").ravel(), np.zeros(6400, "f4")
    add_nonlocal(phi, np.zeros_like(phi), field, 80, p.beta * p.interaction.pixel_kernel())
    slack = 0.03 * np.abs(integral(middle)).max()
    assert map_coordinates(field.reshape(80, 80), [middle.imag, middle.real]) == pytest.approx(
        integral(middle), abs=slack
    )

    active, table = np.empty(6400, "i4"), np.empty((front.ROWS, 6400), "f4")
    count = front.find_active(phi, 80, np.empty(6400, "u1"), active)
    front.describe(phi, 80, active, count, table)
    add_contour_force(table, count, p.beta, 8.0, 8.0)
    on_front = table[front.X, :count] + 1j * table[front.Y, :count]
    assert table[front.SPEED, :count] == pytest.approx(integral(on_front), abs=slack)


def test_a_crown_follows_the_evidence_and_collapses_without_it():
    y, x = np.indices((40, 70))
    evidence = np.clip(4 * (1 - np.hypot((x - 20) / 6.5, (y - 20) / 4.5)), -1, 1).astype("f4")
    weak = Prior.for_radius(5, 0.3, 0.1, 5, 5)
    owner, depth = evolve_layered(
        np.array([[20, 20, 5], [50, 20, 5]]), evidence, weak, overlap=1, duration=15
    )
    rings, region, _ = trace(owner, depth, np.ones_like(depth))
    assert region.tolist() == [0]
    assert rings.bounds()[0] == pytest.approx([13.5, 15.5, 26.5, 24.5], abs=0.4)


@given(st.integers(0, 10_000), st.floats(0, 2))
def test_outlines_of_any_labelling_are_simple_and_disjoint(seed, smoothing):
    rng = np.random.default_rng(seed)
    fields = np.stack([blur(rng.normal(size=(24, 24)), smoothing) for _ in range(4)])
    owner = fields.argmax(axis=0) if seed % 2 else label(fields[0] > 0)[0]
    cover = (blur(rng.normal(size=(24, 24)), 1) * 4 + 1.5).clip(0, 1)
    rings, _, _ = trace(owner, rng.random((24, 24), "f4") * (seed % 3), cover)
    assert len(rings)
    assert_tidy(rings.polygons())
    assert shape_of(rings)[0] == pytest.approx(shapely.area(rings.polygons()))


@pytest.mark.parametrize("features", [0, 3])
def test_the_networks_gradient_agrees_with_finite_differences(features):
    rng, net = np.random.default_rng(0), UNet(5, (6, 6, 8, 8), features=features)
    weights = rng.normal(0, 0.15, net.size).astype("f4")
    shapes = [(5, 2, 48, 48), (features, 2, 12, 12)][: 1 + bool(features)]
    inputs = [rng.normal(size=shape).astype("f4") for shape in shapes]
    out, backward = net.traced(weights, *inputs)
    error = (1 + rng.normal(size=out.shape)).astype("f4")
    gradient = backward(error.copy())
    for name, sources in net.layers(gradient).items():
        step = np.zeros_like(weights)
        for part, source in zip(net.layers(step)[name], sources, strict=True):
            part[:] = source
        step *= 2e-3 / np.linalg.norm(step)
        change = (
            (net.forward(weights + step, *inputs) - net.forward(weights - step, *inputs)) * error
        ).sum()
        assert change / 2 == pytest.approx(gradient @ step, rel=0.03)


def test_the_compiled_student_is_the_trained_one():
    weights, planes = (
        packaged("student"),
        np.random.default_rng(0).normal(size=(8, 1, 40, 56)).astype("f4"),
    )
    compiled = STUDENT.compiled(weights)(planes.swapaxes(0, 1).copy())
    assert compiled[0] == pytest.approx(STUDENT.forward(weights, planes)[:, 0], abs=2e-3)


def test_the_compiled_head_is_the_trained_one():
    rng = np.random.default_rng(0)
    weights = packaged("head")
    planes = rng.standard_normal((HEAD.inputs, 32, 24), "f4")
    features = rng.standard_normal((HEAD.features, 8, 6), "f4")
    trained = HEAD.forward(weights, planes[:, None], features[:, None])[:, 0]
    compiled = HEAD.compiled(weights)(planes[None], features[None])[0]
    assert compiled == pytest.approx(trained, abs=2e-3)
