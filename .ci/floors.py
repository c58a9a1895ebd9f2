"""Print the lowest versions that pyproject.toml allows a user, as constraints for pip."""

import tomllib
from pathlib import Path

USERS_EXTRAS = ("plot", "pyomo", "examples")

project = tomllib.loads(Path(__file__).parents[1].joinpath("pyproject.toml").read_text())["project"]
wanted = set(project["dependencies"]).union(*map(project["optional-dependencies"].get, USERS_EXTRAS))
for requirement in sorted(wanted):
    if ">=" not in requirement:
        raise SystemExit(f"{requirement} has no lowest version. Give it one with >= in pyproject.toml.")
    print(requirement.split(",<")[0].replace(">=", "=="))
