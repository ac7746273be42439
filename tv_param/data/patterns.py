"""Content that is fine and even, and so is easily taken for noise.

Each maker takes a side and a generator, and returns a square image from about 0 to 1.
"""

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from tv_param.noise.synthetic.filters import blur, convolve, log_uniform, rms

_LETTERS = "aabcdeeefghiiklmnnooprrssttuvwy0123456789ABEHMRSTW.,      "


def crowded_points(side: int, random: np.random.Generator) -> np.ndarray:
    """Stars, molecules or particles, most of them faint."""
    count = round(log_uniform(random, 0.002, 0.25) * side**2)
    if random.random() < 0.75:
        flux = (1 + random.pareto(random.uniform(0.7, 2.2), count)).clip(0, 3000)
    else:  # Alike ones must stay apart, or they would add up to Gaussian noise.
        flux = random.lognormal(0, random.uniform(0.1, 0.6), min(count, side**2 // 30))
    image = _spots(side, random.uniform(0, side, (2, len(flux))), flux, random)
    image /= np.quantile(image, 1 - log_uniform(random, 1e-4, 1e-2))
    glow = (
        random.random() ** 3 * 0.1 * np.exp(0.5 * _field(side, log_uniform(random, 8, 60), random))
    )
    return (image + glow).clip(0, 1 if random.random() < 0.6 else None)


def lattice(side: int, random: np.random.Generator) -> np.ndarray:
    """A crystal's planes or atoms, or the spots that it diffracts."""
    if random.random() < 0.5:
        period, (y, x) = log_uniform(random, 2.2, 14), _warped(side, random)
        turns = np.array([0, random.choice([np.pi / 2, np.pi / 3, random.uniform(0.6, 1.5)]), 2.09])
        waves = np.zeros((side, side))
        for turn in turns[: random.integers(1, 4)]:
            pitch = period * (1 if random.random() < 0.6 else random.uniform(1, 1.8))
            waves += np.cos(2 * np.pi / pitch * (y * np.cos(turn) + x * np.sin(turn)))
        return _spread(waves) ** log_uniform(random, 0.7, 3)
    period, turn = log_uniform(random, 4, 24), _angle(random)
    first = period * np.exp(1j * turn)
    second = first * random.choice([1j, np.exp(1j * np.pi / 3), 1.5j, 0.3 + 1.2j])
    j, k = np.mgrid[-1 : 1 : 3j * (side // period), -1 : 1 : 3j * (side // period)]
    scale = (len(j) - 1) / 2
    sites = (scale * (j * first + k * second)).ravel() + side * (0.5 + 0.5j)
    sites += (
        max(0, random.uniform(-0.1, 0.08))
        * period
        * (random.normal(size=(len(sites), 2)) @ [1, 1j])
    )
    places = np.stack([sites.real, sites.imag])
    places = places[:, ((places >= 0) & (places < side)).all(0)]
    flux = random.exponential(size=places.shape[1]) ** max(0, random.uniform(-0.7, 2))
    image = _spots(side, places, flux, random, min(2.2, period / 4))
    return image / np.quantile(image, 0.9995)


def ridges(side: int, random: np.random.Generator) -> np.ndarray:
    """Fingerprints, magnetic domains, lamellae and fringes."""
    wave = 2 * np.pi / log_uniform(random, 2.8, 16)
    if random.random() < 0.6:
        width, stretch = wave * random.uniform(0.04, 0.25), max(1, random.uniform(0.5, 1.6))
        field = convolve(
            random.standard_normal((side, side), np.float32),
            lambda y, x: np.exp(-(((np.hypot(y, stretch * x) - wave) / width) ** 2) / 2),
        )
    else:
        y, _ = _warped(side, random)
        bends = _field(side, log_uniform(random, 10, 40), random) * log_uniform(random, 2, 25)
        field = np.sin(wave * (y + bends))
    sharpness, bias = log_uniform(random, 0.3, 20), random.normal(0, 0.25)
    return _spread(np.tanh(sharpness * (field / rms(field) + bias)))


def code(side: int, random: np.random.Generator) -> np.ndarray:
    """Square or long modules of a few shades: codes, bars and boards."""
    size = int(random.choice([1, 2, 2, 3, 3, 4, 5, 6, 8, 12]))
    modules = random.random((2 * side, 2 * side))
    choice, shades = random.random(), 2 if random.random() < 0.85 else 3
    if choice < 0.25:
        modules = np.indices(modules.shape).sum(0) % 2 * 0.99
    elif choice < 0.4:
        modules[:] = modules[:1]
    modules = np.floor(modules ** random.uniform(0.7, 1.4) * shades) / (shades - 1)
    if size == 1 or random.random() < 0.55:
        places = (np.arange(side) + random.integers(size, size=(2, 1))) // size
        return modules[np.ix_(*places)]
    y, x = _warped(2 * side, random) / (2 * size * random.uniform(1, 1.3))
    large = modules[np.floor(y).astype(int) % len(modules), np.floor(x).astype(int) % len(modules)]
    return large.reshape(side, 2, side, 2).mean((1, 3))


def print_page(side: int, random: np.random.Generator) -> np.ndarray:
    """Lines of text from edge to edge."""
    scale, size = int(random.integers(1, 3)), log_uniform(random, 6, 22)
    page, font = Image.new("L", (scale * side,) * 2), ImageFont.load_default(scale * size)
    words = Image.new("L", (scale * side, round(4 * 1.4 * scale * size)))
    pen, leading = ImageDraw.Draw(words), words.height // 4
    for line in range(4):  # Setting type is slow, so four lines are used over and over.
        text = "".join(random.choice(list(_LETTERS), round(2.6 * side / size)))
        pen.text((0, line * leading), text, 255, font)
    lines = np.asarray(words)[: 4 * leading].reshape(4, leading, -1)
    for top in range(0, page.height, round(scale * size * random.uniform(1, 1.5))):
        ink = Image.fromarray(np.roll(lines[random.integers(4)], random.integers(page.width), 1))
        page.paste(255, (0, top), ink)
    if random.random() < 0.25:
        page = page.rotate(random.normal(0, 4), Image.Resampling.BICUBIC)
    image = np.asarray(page.reduce(scale)) / 255
    return image > 0.4 if size > 10 and random.random() < 0.2 else image


def mesh(side: int, random: np.random.Generator) -> np.ndarray:
    """Thin lines: hatching, grids, bricks and honeycombs."""
    period, (y, x) = log_uniform(random, 4, 24), _warped(2 * side, random)
    y, x, width = y / (2 * period), x / (2 * period), random.uniform(0.35, 1.1) / period
    choice = random.random()
    if choice < 0.35:
        cells = [
            np.abs(np.stack([(x + k) % 1 - 0.5, (y + k * 3**0.5) % 3**0.5 - 0.866]))
            for k in (0, 0.5)
        ]
        nearest = np.minimum(*(np.maximum(a, a / 2 + 0.866 * b) for a, b in cells))
        lines = nearest > 0.5 - width
    elif choice < 0.8:
        lines = (y % 1 < 2 * width) | ((x + np.floor(y) * (choice < 0.55)) % 2 < 2 * width)
    else:
        lines = (y + 0.3 * np.sin(random.uniform(0, 4) * x)) % 1 < 2 * width
    return lines.reshape(side, 2, side, 2).mean((1, 3))


def grains(side: int, random: np.random.Generator) -> np.ndarray:
    """Packed cells, bubbles or pebbles: the regions nearest to jittered points."""
    size, (y, x) = log_uniform(random, 3.5, 16), np.indices((side, side), np.float32)
    count = int(side / size) + 4
    jitter = random.uniform(0.3, 1) * random.random((2, count, count), np.float32)
    y, x = y / size + 1, x / size + 1
    rows, columns = y.astype(int), x.astype(int)
    shades = random.random((count, count)) * random.random()
    nearest, second, shade = np.full((3, side, side), 9, np.float32)
    for j, k in np.ndindex(3, 3):
        place = rows + j - 1, columns + k - 1
        distance = np.hypot(place[0] + jitter[0][place] - y, place[1] + jitter[1][place] - x)
        shade = np.where(distance < nearest, shades[place], shade)
        nearest, second = np.minimum(nearest, distance), distance.clip(nearest, second)
    inside = np.tanh((second - nearest) * size / log_uniform(random, 0.5, 3))
    return _spread((1 - shade) * inside ** random.choice([0.1, 1, 1]))


def printed(photo: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """A square photograph in black and white alone, by diffusion of the error or by a screen."""
    photo = 0.5 + random.uniform(0.3, 0.9) * (photo - photo.mean())
    if random.random() < 0.5:
        grey = Image.fromarray(np.rint(255 * photo.clip(0, 1)).astype(np.uint8))
        return np.asarray(grey.convert("1"), np.float32)
    y, x = _warped(len(photo), random) * (2 * np.pi / log_uniform(random, 3, 9))
    screen = 0.5 + (np.cos(y) + np.cos(x)) / 4
    return 0.5 + np.tanh(log_uniform(random, 4, 100) * (photo - screen)) / 2


#: With the share of the patterns that each makes.
MAKERS = {
    crowded_points: 0.26,
    lattice: 0.19,
    ridges: 0.16,
    code: 0.14,
    print_page: 0.09,
    mesh: 0.08,
    grains: 0.08,
}


def _spots(
    side: int,
    places: np.ndarray,
    flux: np.ndarray,
    random: np.random.Generator,
    widest: float = 2.4,
) -> np.ndarray:
    """Points at ``(2, N)`` places, seen through a lens that may be astigmatic or have wings."""
    rows, columns = (2 * places).astype(int) % (2 * side)
    large = np.bincount(rows * 2 * side + columns, flux, 4 * side**2).reshape(2 * side, -1)
    width, stretch = 2 * log_uniform(random, 0.5, widest), log_uniform(random, 0.8, 1.25)
    wings = max(0, random.uniform(-0.3, 0.4))

    def lens(y: np.ndarray, x: np.ndarray) -> np.ndarray:
        core = np.exp(-(width**2) / 2 * (y**2 + (stretch * x) ** 2))
        return (1 - wings) * core + wings * core**5

    return convolve(large.astype(np.float32), lens)[::2, ::2].clip(0)


def _angle(random: np.random.Generator) -> float:
    return random.uniform(0, np.pi) if random.random() < 0.6 else random.integers(2) * np.pi / 2


def _warped(side: int, random: np.random.Generator) -> np.ndarray:
    """``(2, side, side)`` coordinates that are turned, and may waver."""
    (y, x), angle = np.indices((side, side), np.float32), _angle(random)
    cos, sin = float(np.cos(angle)), float(np.sin(angle))
    places = np.stack([cos * y + sin * x, cos * x - sin * y])
    if random.random() < 0.35:
        waver = _field(side, side / log_uniform(random, 6, 25), random)
        places += log_uniform(random, 0.2, 2) * np.stack([waver, waver.T])
    return places


def _field(side: int, width: float, random: np.random.Generator) -> np.ndarray:
    smooth = blur(random.standard_normal((side, side), np.float32), width)
    return smooth / rms(smooth)


def _spread(image: np.ndarray) -> np.ndarray:
    return (image - image.min()) / (np.ptp(image) + 1e-9)
