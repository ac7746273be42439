"""Clean scenes that look like noise, and noise of many spectra, for `harm.py`.

They share no code with the training scenes. Each takes a generator and returns values from about
0 to 255.
"""

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage, spatial
from skimage import data

SIDE = 192
Y, X = np.mgrid[:SIDE, :SIDE].astype(float)
Random = np.random.Generator


def turned(random: Random) -> tuple[np.ndarray, np.ndarray]:
    angle = random.uniform(0, np.pi)
    return Y * np.cos(angle) + X * np.sin(angle), X * np.cos(angle) - Y * np.sin(angle)


def smooth(random: Random, width: float | tuple[float, float]) -> np.ndarray:
    field = ndimage.gaussian_filter(random.normal(size=Y.shape), width, mode="wrap")
    return (field - field.mean()) / field.std()


def two_tone(random: Random, marks: np.ndarray) -> np.ndarray:
    dark, light = random.uniform(10, 70), random.uniform(180, 245)
    return (
        light + (dark - light) * marks if random.random() < 0.7 else dark + (light - dark) * marks
    )


def spots(rows: np.ndarray, columns: np.ndarray, peaks: np.ndarray, width: float) -> np.ndarray:
    down, across = (np.exp(-(((Y[:, 0] - x[:, None]) / width) ** 2) / 2) for x in (rows, columns))
    return (down.T * peaks) @ across


def drawn(random: Random, draw) -> np.ndarray:
    """`draw` gets a pen and a side. It works three times as large, which smooths its strokes."""
    page = Image.new("L", (3 * SIDE, 3 * SIDE))
    draw(ImageDraw.Draw(page), 3 * SIDE)
    return two_tone(random, np.asarray(page.reduce(3)) / 255)


# Kinds like those of the training scenes.


def star_field(random):
    count = random.integers(800, 6000)
    peaks = 6 * random.random(count) ** -random.uniform(0.5, 0.9)
    return (12 + spots(*random.uniform(0, SIDE, (2, count)), peaks, random.uniform(0.7, 1.5))).clip(
        0, 255
    )


def star_cluster(random):
    places, peaks = random.normal(SIDE / 2, SIDE / 5, (2, 2500)), random.lognormal(2.3, 1, 2500)
    return (8 + spots(*places, peaks, random.uniform(0.7, 1.2))).clip(0, 255)


def molecules(random):
    count = random.integers(400, 1200)
    return 20 + spots(*random.uniform(0, SIDE, (2, count)), random.normal(70, 12, count), 1.1)


def bragg_spots(random):
    rows, columns = (np.arange(3, SIDE, random.uniform(6, 13)) for _ in range(2))
    rows, columns = (x.ravel() for x in np.meshgrid(rows, columns))
    return (10 + spots(rows, columns, random.exponential(70, len(rows)), 0.9)).clip(0, 255)


def crystal(random):
    (y, x), wave = turned(random), 2 * np.pi / random.uniform(3.5, 9)
    planes = (np.cos(wave * (y * np.cos(a) + x * np.sin(a))) for a in (0, np.pi / 3, 2 * np.pi / 3))
    return 110 + random.uniform(12, 30) * sum(planes)


def fringes(random):
    return 128 + 70 * np.sin(turned(random)[0] * random.uniform(0.7, 2.2) + 3 * smooth(random, 20))


def labyrinth(random):
    field, width = smooth(random, 0), random.uniform(0.8, 1.8)
    for _ in range(25):
        near, far = (ndimage.gaussian_filter(field, w) for w in (width, 2 * width))
        field = np.tanh(5 * (near - far))
    return two_tone(random, (field + 1) / 2)


def fingerprint(random):
    rings = np.hypot(Y - 90 + 9 * smooth(random, 18), 1.3 * (X - 100) + 9 * smooth(random, 18))
    return two_tone(random, (1 + np.tanh(2 * np.sin(rings * random.uniform(0.7, 1.4)))) / 2)


def weave(random):
    (y, x), wave = turned(random), random.uniform(0.8, 2)
    return 120 + 45 * np.sin(wave * y) * np.sin(wave * x) + 10 * smooth(random, 12)


def checkerboard(random):
    size = random.integers(1, 10)
    return two_tone(random, (Y // size + X // size) % 2)


def matrix_code(random):
    size = random.integers(1, 6)
    modules = random.random(Y.shape) < 0.5
    return two_tone(random, modules[(Y // size).astype(int), (X // size).astype(int)])


def bar_code(random):
    bars = np.repeat(np.arange(SIDE) % 2, random.integers(1, 5, SIDE))[:SIDE]
    return two_tone(random, ndimage.gaussian_filter(bars + 0 * Y, random.uniform(0, 0.7)))


def small_print(random):
    def draw(pen, side):
        size = int(random.integers(21, 40))
        letters = random.choice(list("etaoinshrdlucmfwypvbgk     "), (side // size, 70))
        pen.text((0, 0), "\n".join(map("".join, letters)), 255, ImageFont.load_default(size))

    return drawn(random, draw)


def hairlines(random):
    def draw(pen, side):
        for ends in random.uniform(0, side, (random.integers(60, 300), 4)):
            pen.line(ends.tolist(), 255, 2)

    return drawn(random, draw)


def honeycomb(random):
    def draw(pen, side):
        radius = random.uniform(10, 28)
        for row, column in np.ndindex(int(side / radius), int(side / radius)):
            centre = 3**0.5 * radius * (column + row % 2 / 2), 1.5 * radius * row
            pen.regular_polygon((*centre, radius), 6, 30, outline=255, width=2)

    return drawn(random, draw)


def dither(random):
    top, left = random.integers(0, 512 - SIDE, 2)
    photo = Image.fromarray(data.camera()[top : top + SIDE, left : left + SIDE])
    return 255.0 * np.asarray(photo.convert("1"))


def foam(random):
    seeds = spatial.KDTree(random.uniform(0, SIDE, (random.integers(200, 900), 2)))
    distances = seeds.query(np.stack([Y, X], 2), 2)[0]
    return two_tone(random, np.exp(-(np.diff(distances)[..., 0] ** 2) / 2))


# Kinds that neither the training scenes nor the design of the check had in view.


def maze(random):
    size = random.integers(4, 9)
    falling = (random.random(Y.shape) < 0.5)[(Y // size).astype(int), (X // size).astype(int)]
    distance = np.abs(np.where(falling, Y % size - X % size, Y % size + X % size - size + 1))
    return two_tone(random, np.exp(-(distance**2)))


def arcs(random):
    def draw(pen, side):
        size = int(random.integers(18, 40))
        for top, left in np.ndindex(side // size + 1, side // size + 1):
            for y, x, start in [((0, 0, 0), (1, 1, 180)), ((0, 1, 90), (1, 0, 270))][
                random.integers(2)
            ]:
                box = size * (np.array([left + x, top + y] * 2) + np.array([-0.5, -0.5, 0.5, 0.5]))
                pen.arc(box.tolist(), start, start + 90, 255, 5)

    return drawn(random, draw)


def contour_map(random):
    height = random.uniform(2, 5) * smooth(random, 14)
    distance = np.abs(height % 1 - 0.5) / (np.hypot(*np.gradient(height)) + 1e-3)
    return two_tone(random, np.exp(-2 * distance**2))


def zone_plate(random):
    return 128 + 90 * np.cos(((Y - 96) ** 2 + (X - 96) ** 2) / random.uniform(90, 200))


def bacteria(random):
    def draw(pen, side):
        for x, y, angle in random.uniform(0, side, (random.integers(500, 1500), 3)):
            pen.line(
                [x, y, x + 18 * np.cos(angle), y + 18 * np.sin(angle)],
                int(random.integers(120, 256)),
                6,
            )

    return ndimage.gaussian_filter(drawn(random, draw), 0.6)


def vesicles(random):
    def draw(pen, side):
        for x, y in random.uniform(0, side, (random.integers(200, 700), 2)):
            pen.circle((x, y), random.uniform(6, 15), outline=255, width=3)

    return ndimage.gaussian_filter(drawn(random, draw), 0.5)


def circuit(random):
    def draw(pen, side):
        for start in 12 * random.integers(0, side // 12, (400, 2)):
            steps = 12 * random.integers(-5, 6, (4, 1)) * np.array([[1, 0], [0, 1], [1, 0], [0, 1]])
            pen.line((start + steps.cumsum(0)).ravel().tolist(), 255, 5)

    return drawn(random, draw)


def seismic_section(random):
    layers = random.laplace(size=3 * SIDE) * (random.random(3 * SIDE) < 0.4)
    trace = -ndimage.gaussian_laplace(layers, random.uniform(1, 1.8))
    depth = SIDE + Y + 6 * smooth(random, 25) + 7 * (X > 0.3 * Y + 60)
    return 128 + 35 * ndimage.map_coordinates(trace / trace.std(), [depth])


def spectrum_lines(random):
    lines = ndimage.gaussian_filter(random.exponential(size=SIDE**2) ** 3, 0.9).reshape(Y.shape)
    return 15 + 220 * np.exp(-lines[Y.astype(int) // 6, X.astype(int)] / 6) * (Y % 6 < 4)


def tesserae(random):
    size = random.integers(3, 7)
    return random.uniform(30, 230, Y.shape)[(Y // size).astype(int), (X // size).astype(int)] * (
        0.4 + 0.6 * ((Y % size > 0) & (X % size > 0))
    )


TRAINED = [
    *(star_field, star_cluster, molecules, bragg_spots, crystal, fringes, labyrinth, fingerprint),
    *(weave, checkerboard, matrix_code, bar_code, small_print, hairlines, honeycomb, dither, foam),
]
HELD_OUT = [
    *(maze, arcs, contour_map, zone_plate, bacteria, vesicles, circuit, seismic_section),
    *(spectrum_lines, tesserae),
]


def _shaped(random: Random, response) -> np.ndarray:
    radius = np.hypot(np.fft.fftfreq(SIDE)[:, None], np.fft.fftfreq(SIDE))
    return np.fft.ifft2(np.fft.fft2(smooth(random, 0)) * response(radius)).real


#: Each is scaled to its RMS afterwards.
NOISES = {
    "White": lambda r: smooth(r, 0),
    "White, uniform": lambda r: r.uniform(-1, 1, Y.shape),
    "White, Laplacian": lambda r: r.laplace(size=Y.shape),
    "One photon a pixel": lambda r: r.poisson(1, Y.shape) - 1.0,
    "Blurred by 0.7 pixels": lambda r: smooth(r, 0.7),
    "Blurred by 1.3 pixels": lambda r: smooth(r, 1.3),
    "Grain with a long tail": lambda r: smooth(r, 0.6) + 0.5 * smooth(r, (1.8, 4.5)),
    "White with a long tail": lambda r: smooth(r, 0) + 0.4 * smooth(r, 2.5),
    "Pink": lambda r: _shaped(r, lambda f: (f + 0.02) ** -0.5),
    "Back-projected, as in CT": lambda r: _shaped(
        r, lambda f: f**0.5 * np.cos(np.pi * f.clip(0, 0.5))
    ),
    "Sharpened": lambda r: _shaped(r, lambda f: np.exp(-6 * f**2) * (2 - np.exp(-40 * f**2))),
    "Smeared along rows": lambda r: smooth(r, (0, 2)),
    "Pixels repeated twice": lambda r: np.kron(smooth(r, 0)[:96, :96], np.ones((2, 2))),
    "Enlarged three times": lambda r: ndimage.zoom(smooth(r, 0)[:64, :64], 3),
}
