"""`nparld app`: serve the web app on this computer."""

import argparse
import os
import socket
import threading
import webbrowser
from contextlib import suppress

from ..diagnostics import ManualStep, NparldError, import_extra
from .console import Console
lazy from ..app.server import serve

_HOST = "127.0.0.1"
_DEFAULT_PORT = 8765
_MAX_PORT = 65535


def add_command(commands: argparse._SubParsersAction[argparse.ArgumentParser]) -> None:
    parser = commands.add_parser(
        "app",
        help="analyse a file in your browser, without programming",
        description="Open a web app in your browser that analyses a file. The data stay on this "
        "computer.",
        allow_abbrev=False,
    )
    parser.set_defaults(handler=_run_app)
    parser.add_argument(
        "--port", type=_parse_port, help=f"default: {_DEFAULT_PORT}, or else any free one"
    )
    parser.add_argument("--no-browser", action="store_true", help="only print the app's address")


def _parse_port(text: str) -> int:
    if not (text.isdecimal() and int(text) <= _MAX_PORT):
        raise argparse.ArgumentTypeError(f"must be a number from 0 to {_MAX_PORT}; got {text!r}")
    return int(text)


def _open_socket(port: int | None) -> socket.socket:
    try:
        return socket.create_server((_HOST, _DEFAULT_PORT if port is None else port))
    except OSError as error:
        if port is None:
            return _open_socket(0)
        raise NparldError(
            code="port-unavailable",
            message=f"Port {port} cannot be used: {os.strerror(error.errno or 0).lower()}.",
            remedies=[ManualStep("choose another with --port, or omit that flag")],
            fields={"port": port},
        ) from None


def _run_app(arguments: argparse.Namespace, console: Console) -> None:
    import_extra("shiny", "app", "The web app")

    def announce_address() -> None:
        print(
            f"The web app is at {address}\nKeep this window open. Press Ctrl+C to stop.", flush=True
        )
        if not arguments.no_browser:
            # Some browsers block the call until they are closed.
            threading.Thread(target=webbrowser.open, args=[address], daemon=True).start()

    with _open_socket(arguments.port) as listener, suppress(KeyboardInterrupt):
        address = f"http://{_HOST}:{listener.getsockname()[1]}/"
        serve(listener, announce_address)
