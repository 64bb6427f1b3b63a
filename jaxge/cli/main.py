"""The `jaxge` command."""

import atexit
import contextlib
import gc
import io
import os
import sys
import warnings
from typing import Any

import click

import jaxge
from jaxge.cli.check_device import check_device
from jaxge.cli.compare import compare
from jaxge.cli.impute import impute
from jaxge.cli.inspect import inspect
from jaxge.cli.messages import Exit, Failure, failure_of
from jaxge.cli.report import report
from jaxge.cli.simulate import simulate
from jaxge.cli.train import train
from jaxge.files.errors import TrialWarning


class _Commands(click.Group):
    """Turns a user's mistake into a sentence and an exit code."""

    def invoke(self, ctx: click.Context) -> Any:
        # The matrices are small, and BLAS threads that spin only slow XLA's own.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
        # XLA's own banners, as about a slow compilation, are nothing that a user can act on.
        os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
        # Importing and tracing make millions of objects, and next to no garbage.
        gc.set_threshold(200_000)
        atexit.register(gc.freeze)
        # The commands print these themselves, in order.
        warnings.simplefilter("ignore", TrialWarning)
        # Like the tables. A file or a pipe would otherwise get the locale's code page.
        for stream in sys.stdout, sys.stderr:
            if isinstance(stream, io.TextIOWrapper):
                stream.reconfigure(encoding="utf-8", errors="backslashreplace")
        try:
            return super().invoke(ctx)
        except KeyboardInterrupt:
            raise Failure("interrupted", Exit.INTERRUPTED) from None
        except BrokenPipeError:
            # The reader, such as `head`, has seen enough.
            with contextlib.suppress(OSError):
                os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            ctx.exit(0)
        except (click.ClickException, click.exceptions.Exit, click.Abort):
            raise
        except Exception as error:
            raise failure_of(error) from error


@click.group(
    cls=_Commands,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(jaxge.__version__, prog_name="jaxge")
def main() -> None:
    """Complete and analyse genotype-by-environment tables.

    \b
    Examples:
      jaxge inspect trial.csv
      jaxge impute trial.csv -o completed.xlsx
      jaxge report trial.csv -o report.html
      jaxge compare trial.csv

    \b
    Exit codes: 0 done, 1 a fault in jaxge, 2 wrong arguments, 3 unusable input,
    4 written but not converged, 5 cannot write, 6 too slow or too large, 130 interrupted.
    """


for command in (inspect, impute, compare, report, simulate, train, check_device):
    main.add_command(command)
