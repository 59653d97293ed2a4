import argparse
import contextlib
import signal
import tempfile
from pathlib import Path

from harness.benchmark.chart import chart
from harness.benchmark.compare import compare
from harness.benchmark.nginx import nginx
from harness.benchmark.scenarios import SCENARIOS
from harness.benchmark.target import Target
from harness.gateway import Gateway


def main() -> None:
    # Servers have process groups of their own, so only the teardown stops them.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    known = ["compare", *SCENARIOS]
    parser = argparse.ArgumentParser(prog="e2e/bench/run")
    parser.add_argument("scenarios", nargs="*", help=f"any of {', '.join(known)}; by default compare")
    parser.add_argument(
        "--peer", type=Target.parse, action="append", default=[], metavar="NAME,URL,ACCESS_KEY,SECRET_KEY,PID..."
    )
    parser.add_argument("--nginx", action="store_true", help="compare the reads with nginx, which must be installed")
    parser.add_argument("--seconds", type=int, default=15, help="of each timed load")
    parser.add_argument("--rounds", type=int, default=3, help="of the comparison, which reports the median")
    parser.add_argument("--chart", type=Path, help="write the comparison to this SVG file")
    options = parser.parse_args()
    if unknown := set(options.scenarios) - set(known):
        parser.error(f"there is no scenario {unknown.pop()}")
    for name in options.scenarios or ["compare"]:
        print(f"== {name}")
        with tempfile.TemporaryDirectory(prefix="bucketbell-bench-") as scratch:
            if name != "compare":
                SCENARIOS[name](Path(scratch), options.seconds)
                continue
            with Gateway(Path(scratch)) as gateway, contextlib.ExitStack() as stack:
                ceiling = [stack.enter_context(nginx(Path(scratch) / "nginx"))] if options.nginx else []
                targets = [Target.of(gateway), *options.peer, *ceiling]
                results = compare(targets, Path(scratch), options.seconds, options.rounds)
            if options.chart:
                options.chart.write_text(chart(results))


main()
