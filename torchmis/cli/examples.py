"""`torchmis configs`."""

import shutil
from pathlib import Path

from torchmis.cli.errors import ConfigError


def copy_examples(out: Path) -> None:
    """Copy the example configs, from the wheel or from the checkout."""
    package = Path(__file__).parents[1]
    source = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    names = [path.relative_to(source) for path in source.rglob("*.yaml")]
    if taken := [name for name in names if (out / name).exists()]:
        raise ConfigError(f"{out / taken[0]} exists already; give another folder with --out")
    shutil.copytree(source, out, dirs_exist_ok=True)
    print(f"Copied {len(names)} configs to {out}")
