"""Numbers with units: lengths, angles, and noise as users state it."""

import math
import re

_LENGTHS = {
    1.0: "m metre metres meter meters",
    1e-2: "cm centimetre centimetres centimeter centimeters",
    1e-3: "mm millimetre millimetres millimeter millimeters",
    1e-1: "dm",
    1e-6: "um µm μm",
    1e3: "km kilometre kilometres kilometer kilometers",
    0.3048: "ft foot feet",
    0.0254: "in inch inches",
    0.9144: "yd yard yards",
}
METRES = {name: size for size, names in _LENGTHS.items() for name in names.split()}
SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "µs": 1e-6, "μs": 1e-6, "ns": 1e-9, "ps": 1e-12}
RADIANS = {"rad": 1.0, "radian": 1.0, "radians": 1.0, "mrad": 1e-3} | dict.fromkeys(
    ("deg", "degree", "degrees", "°"), math.pi / 180
)
# In m/s: in vacuum, in air at 20 °C, and the usual figure for sea water.
SPEEDS = {"light": 299_792_458.0, "air": 343.0, "water": 1500.0}

_QUANTITY = re.compile(
    r"\s*([-+]?(?:(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|nan|inf))\s*(\S*)\s*", re.IGNORECASE
)


def _split(name: str, value: object) -> tuple[float, str]:
    match = _QUANTITY.fullmatch(str(value).replace("−", "-")) if len(str(value)) < 100 else None
    if match is None or match[2][:1] in tuple(",.0123456789"):
        raise ValueError(
            f"{name} must be a number with a decimal point, and perhaps a unit, not {value!r}"
        )
    return float(match[1]), match[2].lower()


def multiple(name: str, value: str) -> tuple[float, str]:
    """A unit such as ``"15.65ps"``, as its number and its name."""
    amount, unit = _split(name, value)
    if not (unit and 0 < amount < math.inf):
        raise ValueError(
            f"{name} must be a unit or a multiple of one, such as 15.65ps, not {value!r}"
        )
    return amount, unit


def length(name: str, value: object) -> float:
    """Metres, from a number or text such as ``"10cm"``."""
    amount, unit = _split(name, value)
    if unit and unit not in METRES:
        raise ValueError(f"{name} has the unknown unit {unit!r}: use m, cm, mm, km, ft or in")
    return amount * METRES[unit or "m"]


def angle(name: str, value: object, most: float) -> float:
    """Radians, from text such as ``"5deg"``. A bare number beyond ``most`` can only be degrees."""
    amount, unit = _split(name, value)
    if unit and unit not in RADIANS:
        raise ValueError(f"{name} has the unknown unit {unit!r}: use deg, rad or mrad")
    if not unit and most + 1e-4 < abs(amount) < math.inf:
        raise ValueError(
            f"{name} of {amount:g} has no unit, and is too large for radians: write {amount:g}deg"
        )
    return amount * RADIANS[unit or "rad"]


def share(name: str, value: object) -> float:
    """From a number such as 0.95, or text such as ``"95 %"``."""
    amount, unit = _split(name, value)
    if unit not in ("", "%"):
        raise ValueError(f"{name} must be a share such as 0.95 or 95%, not {value!r}")
    return amount / 100 if unit else amount


def decibels(name: str, value: object) -> float:
    amount, unit = _split(name, value)
    if unit not in ("", "db"):
        raise ValueError(f"{name} must be in dB, such as 6 or 6dB, not {value!r}")
    return amount


def speed_of(speed: object, what: str = "noise") -> float:
    if speed is None:
        raise ValueError(
            f"{what} given as a time needs a speed (--speed): {', '.join(SPEEDS)}, or m/s"
        )
    if str(speed).lower() in SPEEDS:
        return SPEEDS[str(speed).lower()]
    match = _QUANTITY.fullmatch(str(speed))
    if match is None or match[2] not in ("", "m/s") or not 0 < float(match[1]) < math.inf:
        raise ValueError(
            f"speed must be {', '.join(SPEEDS)} or a positive number of m/s, not {speed!r}"
        )
    return float(match[1])


def lengths(name: str, value: object) -> float | list[float]:
    """One length, or several as a list or parted by commas."""
    if isinstance(value, str) and "," in value and not re.fullmatch(r"0,\d+\D*", value):
        value = value.split(",")
    return [length(name, x) for x in value] if isinstance(value, list) else length(name, value)


def deviation(
    value: object, model: str, speed: object = None, unit: str = "dB", name: str = "sigma"
) -> float:
    """A standard deviation in the model's own unit, which a bare number is taken to have."""
    amount, suffix = _split(name, value)
    if not suffix:
        return amount
    own = {"aoa": RADIANS, "rss": {"db": 1.0 if unit == "dB" else math.log(10) / 10}}.get(
        model, METRES
    )
    if own is METRES and suffix in SECONDS:
        return amount * SECONDS[suffix] * speed_of(speed)
    if suffix not in own:
        choices = {"aoa": "deg, rad or mrad", "rss": "dB"}.get(
            model, "m, cm, mm, or ns with a speed"
        )
        raise ValueError(f"{name} {value!r} is not in a unit of {model.upper()}: use {choices}")
    return amount * own[suffix]
