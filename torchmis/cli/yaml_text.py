"""YAML as people save it: with numbers such as 3e6, 1e-3 and inf."""

import re
from pathlib import Path
from typing import Any

import yaml

from torchmis.cli.errors import ConfigError

_MOST_BYTES, _MOST_VALUES, _DEEPEST = 2**21, 10**6, 50
_TOO_DEEP = f"values are nested over {_DEEPEST} deep, or an alias lies within its own anchor"
_FLOAT = "tag:yaml.org,2002:float"
_NUMBER = re.compile(r"^[-+]?((\d[\d_]*\.?[\d_]*|\.\d+)[eE][-+]?\d+|\.\d+|(?i:\.?inf(inity)?))$")


class _Loader(yaml.SafeLoader):
    def compose_node(self, parent: Any, index: Any) -> Any:
        if len(self.states) > 2 * _DEEPEST:  # now, as parsing the rest takes quadratic time
            raise ConfigError(_TOO_DEEP)
        return super().compose_node(parent, index)

    def construct_document(self, node: Any) -> Any:
        _count(node, {}, 0)
        return super().construct_document(node)

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        keys = [key.value for key, _ in node.value if isinstance(key, yaml.ScalarNode)]
        if repeated := [key for key in keys if keys.count(key) > 1]:
            raise ConfigError(f"the key {repeated[0]!r} appears twice")
        return super().construct_mapping(node, deep)

    def number(self, node: Any) -> float | int:
        text = node.value.lower().replace("infinity", "inf")
        value = float(text.replace(".inf", "inf").replace(".nan", "nan").replace("_", ""))
        return int(value) if "e" in text and value.is_integer() and abs(value) < 2**63 else value


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: Any) -> bool:
        return True


# The dumper must know the same forms, so that it quotes text that looks like a number.
for _side in (_Loader, _Dumper):
    _side.add_implicit_resolver(_FLOAT, _NUMBER, list("-+.0123456789iI"))
_Loader.add_constructor(_FLOAT, _Loader.number)


def _count(node: Any, known: dict[int, int], depth: int) -> int:
    """The values in a node once its aliases are written out, if they keep within the limits."""
    if depth > _DEEPEST:
        raise ConfigError(_TOO_DEEP)
    if isinstance(node, yaml.ScalarNode):
        return 1
    if id(node) not in known:
        pairs = node.value if isinstance(node, yaml.MappingNode) else [node.value]
        known[id(node)] = sum(_count(part, known, depth + 1) for pair in pairs for part in pair)
    if known[id(node)] > _MOST_VALUES:
        raise ConfigError(f"its aliases expand to over {_MOST_VALUES:,} values")
    return known[id(node)] + 1


def parse(text: str | bytes) -> Any:
    """The value that YAML text stands for."""
    try:
        return yaml.load(text, _Loader)
    except yaml.reader.ReaderError as error:
        raise ConfigError(
            f"not UTF-8 text at position {error.position}; save it as that"
        ) from error
    except yaml.YAMLError as error:
        raise ConfigError(f"not valid YAML: {' '.join(str(error).split())}") from error


def read(path: Path) -> dict[str, Any]:
    """The mapping in a config file."""
    try:
        if path.stat().st_size > _MOST_BYTES:
            raise ConfigError("a config may have 2 MB at most; load large data in your own module")
        content = parse(path.read_bytes())
    except OSError as error:
        raise ConfigError(f"cannot read the config {path}: {error.strerror}") from error
    except ValueError as error:
        raise ConfigError(f"{path}: {error}") from error
    if not isinstance(content, dict):
        raise ConfigError(
            f"{path} must hold keys and values, but is {'not a mapping' if content else 'empty'}"
        )
    return content


def dump(content: dict[str, Any]) -> str:
    """Text that `parse` turns back into `content`."""
    return yaml.dump(content, Dumper=_Dumper, sort_keys=False, allow_unicode=True)
