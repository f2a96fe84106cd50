"""Running a built workflow under the chosen nipype plugin."""

import logging
import os
import shutil
import signal
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from types import FrameType
from typing import Any

from nipype.pipeline.engine import Workflow

from bids_tfa.errors import BidsTfaError, Terminated
from bids_tfa.runtime.atomic import partial_name
from bids_tfa.workflows.executors.faults import known_fault, quiet_nipype, summarize
from bids_tfa.workflows.executors.multiproc import PromptMultiProcPlugin
from bids_tfa.workflows.executors.slurm import SizedSLURMGraphPlugin, SizedSLURMPlugin
from bids_tfa.workflows.executors.stages import Stages
from bids_tfa.workflows.settings import SCHEDULERS, Running

LOGGER = logging.getLogger(__name__)
SECONDS_BETWEEN_REMINDERS = 300


def execute(workflow: Workflow, running: Running) -> bool:
    """Run ``workflow``. Return False if it was only handed to a scheduler, to finish later."""
    folder = _scratch_folder(running)
    _configure(workflow, running, folder)
    if running.write_graph:
        _write_graph(workflow, running.work_dir)
    arguments = {**running.plugin_args, "status_callback": Stages(workflow)}
    running = replace(running, plugin_args=arguments)
    plugin = _make_plugin(running)
    try:
        with _interruptible(), _reminding(running.plugin):
            workflow.run(plugin, plugin_args=running.plugin_args)
        if getattr(plugin, "tracebacks", ()):  # nipype forgets faults of steps it did not submit
            raise RuntimeError
    except RuntimeError as error:
        tracebacks = getattr(plugin, "tracebacks", ()) or [str(error.__cause__ or error)]
        crashes = Path(workflow.config["execution"]["crashdump_dir"])
        if all(known_fault(text) for text in tracebacks):
            shutil.rmtree(crashes, ignore_errors=True)
        LOGGER.debug("%s", "\n".join(tracebacks))
        raise summarize(tracebacks, crashes) from None
    finally:
        if running.plugin not in SCHEDULERS:  # whose jobs' logs explain a failure
            shutil.rmtree(folder, ignore_errors=True)
    if running.plugin == "SLURMGraph":
        return False
    shutil.rmtree(folder, ignore_errors=True)
    return True


def _make_plugin(running: Running) -> Any:
    if running.plugin == "MultiProc":
        return PromptMultiProcPlugin(running)
    if running.plugin == "SLURM":
        return SizedSLURMPlugin(running.plugin_args)
    if running.plugin == "SLURMGraph":
        return SizedSLURMGraphPlugin(running.plugin_args)
    return running.plugin


def _scratch_folder(running: Running) -> Path:
    """Give each run its own folder for nipype's files, so that parallel jobs never share one."""
    parent = running.own_dir / "nipype"
    parent.mkdir(parents=True, exist_ok=True)
    if running.plugin in SCHEDULERS:  # jobs may outlive this process
        return Path(tempfile.mkdtemp(prefix=time.strftime("%Y%m%d-%H%M%S-"), dir=parent))
    return partial_name(parent / "run")


def _configure(workflow: Workflow, running: Running, folder: Path) -> None:
    is_serial = running.plugin == "Linear"
    workflow.base_dir = str(folder)
    workflow.config["execution"] = {
        "crashdump_dir": str(running.own_dir / "crashes" / folder.name.lstrip(".")),
        "crashfile_format": "txt",
        "create_report": False,
        "remove_unnecessary_outputs": False,
        "local_hash_check": False,
        "stop_on_first_crash": running.stop_on_first_crash or is_serial,
        "poll_sleep_duration": 1 if running.plugin in SCHEDULERS else 0,
    }
    quiet_nipype(running.verbosity)


@contextmanager
def _reminding(plugin: str) -> Iterator[None]:
    """Say now and then that a scheduler's jobs are awaited, since they log elsewhere."""
    done, start = threading.Event(), time.monotonic()

    def remind() -> None:
        while not done.wait(SECONDS_BETWEEN_REMINDERS):
            minutes = (time.monotonic() - start) / 60
            LOGGER.info("Still waiting for %s's jobs, %.0f minutes in.", plugin, minutes)

    if plugin in SCHEDULERS:
        threading.Thread(target=remind, daemon=True).start()
    try:
        yield
    finally:
        done.set()


@contextmanager
def _interruptible() -> Iterator[None]:
    """Raise Ctrl-C again after nipype, which turns it into the failure of the running step."""
    received: list[type[KeyboardInterrupt]] = []

    def interrupt(number: int, _frame: FrameType | None) -> None:
        received.append(Terminated if number == signal.SIGTERM else KeyboardInterrupt)
        raise received[0]

    def swallowed(unraisable: Any) -> None:
        """Python drops what a callback or a finalizer raises, and loading a kernel has many."""
        if not received:
            usual_hook(unraisable)
        elif issubclass(unraisable.exc_type, KeyboardInterrupt):
            retries.append(threading.Timer(0.05, os.kill, (os.getpid(), signal.SIGINT)))
            retries[-1].start()

    retries: list[threading.Timer] = []
    usual_hook, sys.unraisablehook = sys.unraisablehook, swallowed
    is_main = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if is_main else ()
    previous = {number: signal.signal(number, interrupt) for number in numbers}
    try:
        yield
    except (RuntimeError, BidsTfaError):
        if not received:
            raise
    finally:
        sys.unraisablehook = usual_hook
        for retry in retries:
            retry.cancel()
        for number, handler in previous.items():
            signal.signal(number, handler)
    if received:
        raise received[0]


def _write_graph(workflow: Workflow, folder: Path) -> None:
    """Write the graph as DOT text, and as a picture too where Graphviz is installed."""
    picture = "svg" if shutil.which("dot") else "dot"
    path = workflow.write_graph(str(folder / "graph.dot"), "colored", picture)
    LOGGER.info("The workflow's graph is %s", path)
