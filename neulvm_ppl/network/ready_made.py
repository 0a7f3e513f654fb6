"""Where the ready-made networks are. `--help` lists them, so this loads no library."""

from pathlib import Path


def ready_made() -> dict[str, Path]:
    """The file of each ready-made network, by name."""
    package = Path(__file__).parents[1]
    in_wheel = package / "networks"
    in_checkout = package.parent / "models"
    return {p.stem: p for p in sorted((in_wheel if in_wheel.is_dir() else in_checkout).glob("*.toml"))}
