"""Builds the Java and JavaScript programs of e2e/clients in the cache, and runs them as a user.

`python -m harness.sdks java|javascript` builds one, and prints its folder.
"""

import json
import shutil
import sys
from pathlib import Path
from typing import Any

from harness.process import Argument, run
from harness.tools import E2E, cached, locked
from harness.user import User

# Not the gateway's: an SDK is usually left on one of AWS's regions.
REGION = "eu-west-1"


def build_java() -> Path:
    """The classes, with the SDK in `jars`. A warning fails the build."""
    pom, sources = E2E / "clients/java/pom.xml", list(E2E.glob("clients/java/*.java"))
    goal = "dependency:copy-dependencies"
    jars = cached(
        "java-sdk", [pom], lambda to: run("mvn", "-q", "-f", pom, goal, f"-DoutputDirectory={to}", timeout=900)
    )

    def build(folder: Path) -> None:
        (folder / "jars").symlink_to(jars)
        run("javac", "--release", "17", "-Xlint:all", "-Werror", "-cp", f"{jars}/*", "-d", folder, *sources)

    return cached("java-clients", [pom, *sources], build)


def build_javascript() -> Path:
    """A copy of the sources beside their packages, which is the only place where Node and the linters look."""
    manifests = list(E2E.glob("clients/js/package*.json"))
    sources = [*E2E.glob("clients/js/*.js"), *E2E.glob("clients/js/*.json")]
    # Only so that they are linted and type-checked too.
    sources += E2E.parent.glob("gateway/src/console/assets/*.js")

    def install(folder: Path) -> None:
        for path in manifests:
            shutil.copy(path, folder)
        run("npm", "ci", "--ignore-scripts", "--no-audit", "--no-fund", cwd=folder, timeout=900)

    def build(folder: Path) -> None:
        for path in sources:
            shutil.copy(path, folder)
        (folder / "node_modules").symlink_to(cached("js-packages", manifests, install) / "node_modules")

    return cached("js-clients", sources, build)


def chromium() -> str:
    """Its path. It is large and few tests need it, so setup.sh leaves it out."""
    with locked("apt"):
        if not shutil.which("chromium"):
            run("bash", "-ec", "source ./setup.sh; install_packages chromium", cwd=E2E, timeout=900)
    path = shutil.which("chromium")
    assert path, "chromium is not on PATH"
    return path


def _settings(user: User) -> dict[str, str]:
    # A retry would hide a failed request. Java takes the encoding of file names from the locale.
    own = {"AWS_REGION": REGION, "AWS_MAX_ATTEMPTS": "1", "LC_ALL": "C.UTF-8"}
    return user.gateway.client_env(user.keys) | own | {"AWS_ENDPOINT_URL_SQS": user.gateway.endpoint}


class Java:
    def __init__(self, user: User) -> None:
        self._folder, self._env = build_java(), _settings(user)

    def __call__(self, main_class: str, *arguments: Argument) -> list[str]:
        """The lines that the program printed."""
        # Whole stack traces would push the gateway's reply out of a failure's report.
        flags = ["-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1", "-XX:MaxJavaStackTraceDepth=8"]
        flags += ["-cp", f"{self._folder}:{self._folder}/jars/*"]
        return run("java", *flags, main_class, *arguments, env=self._env).stdout.splitlines()


class JavaScript:
    def __init__(self, user: User) -> None:
        self._main, self._env = build_javascript() / "main.js", _settings(user)

    def __call__(self, module: str, function: str, *arguments: object) -> Any:
        """What the function returned."""
        values = json.dumps(arguments, default=str)
        return json.loads(run("node", self._main, module, function, values, env=self._env).stdout)


if __name__ == "__main__":
    print({"java": build_java, "javascript": build_javascript}[sys.argv[1]]())
