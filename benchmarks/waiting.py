"""What a user waits for at the command line."""

import os
import subprocess
import sys
import tempfile

from harness import Measure, best_time, timed


def measure():
    with tempfile.TemporaryDirectory() as folder:

        def command(word):
            settings = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
            settings["JAXMETA_CACHE"] = os.path.join(folder, "cache")
            arguments = [sys.executable, "-m", "jaxmeta", word]
            return lambda: subprocess.run(
                arguments, cwd=folder, env=settings, check=True, capture_output=True
            )

        yield Measure("Waiting: jaxmeta --help", best_time(command("--help")), "s", most=0.3)
        first, second = (timed(command("demo"))[0] for _ in range(2))
    yield Measure("Waiting: the first demo", first, "s")
    yield Measure("Waiting: the first demo over the second", first / second, "times", least=2)
