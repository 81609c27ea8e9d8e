"""YAML as people save it: in any Unicode encoding, with numbers such as 3e6, 1e-3 and inf."""

import codecs
import re
from pathlib import Path
from typing import Any

import yaml

from torchmis.cli.errors import ConfigError

_FLOAT = "tag:yaml.org,2002:float"
_NUMBER = re.compile(r"^[-+]?((\d[\d_]*\.?[\d_]*|\.\d+)[eE][-+]?\d+|\.\d+|(?i:\.?inf(inity)?))$")
# UTF-32 comes first, because its mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class _Loader(yaml.SafeLoader):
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


def parse(text: str) -> Any:
    """The value that YAML text stands for."""
    try:
        return yaml.load(text, _Loader)
    except yaml.YAMLError as error:
        raise ConfigError(f"not valid YAML: {' '.join(str(error).split())}") from error


def read(path: Path) -> dict[str, Any]:
    """The mapping in a config file."""
    try:
        content = parse(_decode(path.read_bytes()))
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


def _decode(data: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return data.decode(encoding)
    if b"\0" in data[:2]:
        return data.decode("utf-16-be" if data[0] == 0 else "utf-16-le")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")
