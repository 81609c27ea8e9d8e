"""From the command line and a config file to a command's settings."""

import argparse
import dataclasses
from pathlib import Path
from typing import Any

import torchmis
from torchmis.cli import yaml_text
from torchmis.cli.errors import ConfigError, unknown
from torchmis.cli.settings import COMMANDS, FORMAT_VERSION

_TEXT = ("checkpoint", "ckpt_path", "learned", "target_draws")  # paths, which are taken as typed
_EPILOG = (
    "Any key can be overridden, nested ones too: --proposal.init_args.mean 0.2. A config can "
    "import and run any code, so use only configs that you trust."
)


def parse_arguments(arguments: list[str]) -> tuple[str, Any, Path | None]:
    """The command, its settings, and the folder that was asked for."""
    parser, subparsers = _parsers()
    if not arguments or {"-h", "--help"} & set(arguments):
        subparsers.get(arguments[0] if arguments else "", parser).print_help()
        raise SystemExit(0)
    if arguments[0] == "--version":
        print(f"torchmis {torchmis.__version__}")
        raise SystemExit(0)
    if (command := arguments[0]) not in subparsers:
        raise unknown("command", command, subparsers)

    options = _options(arguments[1:])
    config, out = options.pop("config", None), options.pop("out", None)
    if command not in COMMANDS:
        if options:
            raise unknown("option", next(iter(options)), ["out"])
        return command, None, None if out is None else Path(out)
    content = {} if config is None else yaml_text.read(Path(config))
    for key, text in options.items():
        _override(
            content,
            key.split("."),
            text if key in _TEXT and text != "null" else yaml_text.parse(text),
        )
    return command, _checked(command, content), None if out is None else Path(out)


def _parsers() -> tuple[Any, dict[str, Any]]:
    import jsonargparse  # here, so that the checks of a device can run without it

    description = "Normalising constants and Bayesian evidence by multiple importance sampling."
    parser = jsonargparse.ArgumentParser(prog="torchmis", description=description, epilog=_EPILOG)
    parser.add_argument("--version", action="store_true", help="Print the version.")
    subcommands, subparsers = parser.add_subcommands(), {}
    for name, settings in COMMANDS.items():
        summary = str(settings.__doc__).splitlines()[0]
        subparser = subparsers[name] = jsonargparse.ArgumentParser(
            description=summary, epilog=_EPILOG
        )
        subparser.add_argument("--config", metavar="FILE", help="A YAML file with the keys below.")
        subparser.add_argument("--out", metavar="DIR", help="By default, a new folder under runs/.")
        subparser.add_class_arguments(settings, as_group=False)
        subcommands.add_subcommand(name, subparser, help=summary)
    summary = "Copy the example configs into a folder."
    subparsers["configs"] = jsonargparse.ArgumentParser(description=summary)
    subparsers["configs"].add_argument("--out", metavar="DIR", help="By default, configs/.")
    subcommands.add_subcommand("configs", subparsers["configs"], help=summary)
    return parser, subparsers


def _options(arguments: list[str]) -> dict[str, str]:
    options, remaining = {}, iter(arguments)
    for argument in remaining:
        key, equals, value = argument.partition("=")
        if not key.startswith("--"):
            raise ConfigError(f"expected an option such as --config, got {argument!r}")
        found = value if equals else next(remaining, None)
        if found is None:
            raise ConfigError(f"{key} needs a value")
        options[key[2:].replace("-", "_") if "." not in key else key[2:]] = found
    return options


def _override(content: dict[str, Any], keys: list[str], value: Any) -> None:
    key, *deeper = keys
    if "class_path" in content and key not in ("class_path", "init_args"):
        key, deeper = "init_args", keys  # so that --proposal.mean means --proposal.init_args.mean
    if not deeper:
        content[key] = value
        return
    inner = content.get(key)
    if not isinstance(inner, dict):
        inner = {"class_path": inner} if isinstance(inner, str) else {}
    content[key] = dict(inner)  # a copy, since YAML anchors share their mappings
    _override(content[key], deeper, value)


def _checked(command: str, content: dict[str, Any]) -> Any:
    version = content.get("format_version", FORMAT_VERSION)
    if str(version).isdecimal() and int(version) > FORMAT_VERSION:
        raise ConfigError(
            f"the config has format_version {version}, newer than the version {FORMAT_VERSION} "
            "that this torchmis reads. Upgrade torchmis"
        )
    fields = {field.name: field for field in dataclasses.fields(COMMANDS[command])}
    for key in content:
        if key not in fields:
            raise unknown(f"{command} key", key, [*fields, "config", "out"])
    for name, field in fields.items():
        if name not in content and field.default is field.default_factory is dataclasses.MISSING:
            raise ConfigError(f"the key {name!r} is missing; give it, or a --config that has it")

    import jsonargparse

    # Objects are left to `objects.build`, which also takes functions.
    objects = {key: value for key, value in content.items() if isinstance(value, dict)}
    plain: dict[str, Any] = {key: _whole(value) for key, value in content.items()} | {
        key: {} for key in objects
    }
    parser = jsonargparse.ArgumentParser(exit_on_error=False)
    parser.add_class_arguments(COMMANDS[command], as_group=False)
    try:
        checked = parser.parse_object(plain).as_dict()
    except argparse.ArgumentError as error:
        raise ConfigError(" ".join(str(error).split())) from error
    return COMMANDS[command](**checked | objects)


def _whole(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() else value
