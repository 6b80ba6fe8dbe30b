"""The `simstudy` command. Each command imports what it needs only when it runs, so that help is quick."""

import gc
import io
import logging
import sys
from typing import Annotated, NoReturn

import typer

from simstudy.cli import data_files, stores, studies
from simstudy.errors import InputError, RunError
from simstudy.version import __version__

app = typer.Typer(
    add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None
)
for command in (  # in the order in which the help lists them
    studies.reproduce,
    data_files.init,
    studies.run,
    studies.solve,
    stores.status,
    stores.verify,
    stores.prune,
    studies.replay,
    stores.table,
    stores.report,
    stores.export,
    data_files.estimate,
):
    app.command()(command)
app.command("import")(data_files.import_)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"simstudy {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Fast, resumable Monte Carlo simulation studies.

    STUDY is a paper's name, a .toml file or a .py file. Exit status: 0 done, 2 bad input, 1 anything else.
    """


def main() -> None:
    """Run the command line. Bad input exits with status 2 and a failed run with 1, without a traceback."""
    gc.set_threshold(50_000)  # at the default of 700, garbage collection takes a fifth of the time to import
    _never_fail_to_print()
    _log_to_stderr()
    try:
        app(prog_name="simstudy")
    except InputError as error:
        _fail(error, 2)
    except (RunError, OSError) as error:
        _fail(error, 1)
    except UnicodeEncodeError as error:
        _fail(InputError(f"this locale cannot spell {error.object!a}. Set PYTHONUTF8=1."), 2)


def _never_fail_to_print() -> None:
    """Write UTF-8 to files and pipes, whatever the locale. Escape the characters that a terminal lacks."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(encoding=None if stream.isatty() else "utf-8", errors="backslashreplace")


def _fail(error: Exception, status: int) -> NoReturn:
    print(f"simstudy: {error}", file=sys.stderr)
    sys.exit(status)


class _CurrentStderr(logging.Handler):
    """Logs to the current `sys.stderr`, because a progress bar replaces that stream while it is shown."""

    def emit(self, record: logging.LogRecord) -> None:
        print(record.getMessage(), file=sys.stderr, flush=True)


def _log_to_stderr() -> None:
    log = logging.getLogger("simstudy")
    log.handlers, log.propagate = [_CurrentStderr()], False
    log.setLevel(logging.INFO)
