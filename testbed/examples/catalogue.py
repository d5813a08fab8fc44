"""The example scenarios. Each file begins with a question, followed by the commands that answer it."""

from importlib.resources import files

from abrlab.errors import InputError, quote

EXAMPLES = (
    "starter", "cafe", "commuters", "power-budget", "flash-crowd", "own-policy", "theory", "home",
    "cafe-arrivals", "lecture-hall", "shared-bottleneck", "dashjs-rule",
)  # fmt: skip
PLUGIN_FILE = "my_policy.py"
_OTHER_FILES = {"dashjs-rule": ("my_rule.js", "steady.csv", "drop.csv", "waves.csv")}


def files_of(name: str) -> tuple[str, ...]:
    """What is written beside an example's scenario."""
    return _OTHER_FILES.get(name, (PLUGIN_FILE,))


def text_of(file_name: str) -> str:
    return (files("abrlab.testbed.examples") / file_name).read_text("utf-8")


def scenario_text(name: str) -> str:
    if name not in EXAMPLES:
        raise InputError(f"there is no example {quote(name)}; choose from:\n{listing()}")
    return text_of(f"{name}.toml")


def commands(name: str) -> list[str]:
    return [line.lstrip("# ") for line in scenario_text(name).splitlines() if line.startswith("#   abrlab ")]


def listing() -> str:
    return "\n".join(f"  {name:19}{scenario_text(name).splitlines()[0].lstrip('# ')}" for name in EXAMPLES)
