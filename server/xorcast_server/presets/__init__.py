"""Ready-made keys for a mount. Each file here is a preset, and holds what a user could write."""

import tomllib
from importlib.resources import files

from xorcast.errors import UserError

NAMES = tuple(
    sorted(one.name[:-5] for one in files(__name__).iterdir() if one.name.endswith(".toml"))
)


def load(name: str) -> dict[str, object]:
    if name not in NAMES:
        raise UserError(f"there is no preset {name[:100]!r}: choose one of {', '.join(NAMES)}")
    return tomllib.loads((files(__name__) / f"{name}.toml").read_text("utf-8"))
