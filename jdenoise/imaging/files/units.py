"""Units of length, as files spell them."""

# The symbol that `ImageFile.unit` uses, its name in OME-Zarr, and its size in micrometres.
LENGTHS = (
    ("pm", "picometer", 1e-6),
    ("Å", "angstrom", 1e-4),
    ("nm", "nanometer", 1e-3),
    ("µm", "micrometer", 1.0),
    ("mm", "millimeter", 1e3),
    ("cm", "centimeter", 1e4),
    ("inch", "inch", 25400.0),
    ("m", "meter", 1e6),
    ("km", "kilometer", 1e9),
)
MICROMETRES = {symbol: size for symbol, _, size in LENGTHS}
FULL_NAMES = {symbol: name for symbol, name, _ in LENGTHS}
SYMBOLS = {
    **{name: symbol for symbol, name in FULL_NAMES.items()},
    **dict.fromkeys(("um", "micron", "microns", "\\u00B5m", "\N{GREEK SMALL LETTER MU}m"), "µm"),
    **dict.fromkeys(("\\u00C5", "\N{ANGSTROM SIGN}"), "Å"),
    "in": "inch",
}

Calibration = tuple[dict[str, float], str | None]


def in_one_unit(sizes: dict[str, tuple[float, str | None]]) -> Calibration:
    """Turn a size and a unit for each axis into sizes in the first axis's unit."""
    units = {axis: unit and SYMBOLS.get(unit, unit) for axis, (_, unit) in sizes.items()}
    common = next(iter(units.values()), None)
    spacing = {}
    for axis, (size, _) in sizes.items():
        unit = units[axis]
        if unit != common and unit in MICROMETRES and common in MICROMETRES:
            size *= MICROMETRES[unit] / MICROMETRES[common]
        if size:
            spacing[axis] = abs(float(size))
    return spacing, common
