"""Serve the web app: a Shiny session for each browser tab, and routes for its files."""

import asyncio
import gc
import socket
from collections.abc import Callable
from pathlib import Path

import uvicorn
from shiny import App, Inputs, Outputs, Session, reactive, ui
from starlette.requests import ClientDisconnect, Request
from starlette.responses import PlainTextResponse, Response
from starlette.routing import Mount, Route, Router

from .guard import RequestGuard
from .review import REPORT_FORMATS
from .state import TabState
from .tasks import redirect_warnings, to_diagnostic
from .views import render_regions, render_shell

_SHUTDOWN_TIMEOUT_SECONDS = 2


class _Server:
    def __init__(self) -> None:
        self._tabs: dict[str, TabState] = {}

    def create_router(self) -> Router:
        page = ui.page_bootstrap(
            ui.head_content(
                ui.tags.link(rel="icon", href="data:,"),
                ui.tags.link(rel="stylesheet", href="page.css"),
            ),
            ui.HTML(render_shell()),
            ui.tags.script(src="page.js"),
            title="nparld-missing",
            lang="en",
        )
        app = App(page, self._start_session, static_assets=Path(__file__).parent / "static")
        return Router(
            [
                # Shiny's own upload route writes each file to a temporary directory.
                Route("/upload/{session_id}/{type}", self._receive_upload, methods=["POST"]),
                Route("/download/{session_id}/{name}", self._send_download),
                Mount("/", app),
            ]
        )

    def _start_session(self, inputs: Inputs, outputs: Outputs, session: Session) -> None:
        has_changed = asyncio.Event()
        state = self._tabs[session.id] = TabState(has_changed.set)
        applied_count = 0

        @reactive.effect
        def apply_actions() -> None:
            # Shiny keeps only an input's latest value, so the browser repeats each action until it
            # is acknowledged.
            nonlocal applied_count
            for action in inputs.actions():
                if action["number"] > applied_count:
                    applied_count = action["number"]
                    state.apply_action(action)

        async def send_updates() -> None:
            sent: dict[str, str] = {}
            while await has_changed.wait():
                has_changed.clear()
                regions = render_regions(state, f"download/{session.id}")
                changed = {name: html for name, html in regions.items() if html != sent.get(name)}
                sent = regions
                update = {
                    "regions": changed,
                    "appliedCount": applied_count,
                    "uploadUrl": f"upload/{session.id}",
                }
                await session.send_custom_message("update", update)

        def end_session() -> None:
            sender.cancel()
            self._tabs.pop(session.id).close()
            # The cached tables are in reference cycles.
            gc.collect()

        sender = asyncio.create_task(send_updates())
        session.on_ended(end_session)

    async def _receive_upload(self, request: Request) -> Response:
        """Read the body into memory. `RequestGuard` limits its size."""
        try:
            content = await request.body()
        except ClientDisconnect:
            return Response(status_code=400)
        # The lookup follows the read, because the session may end during the upload.
        state = self._tabs.get(request.path_params["session_id"])
        file_type, name = request.path_params["type"], request.query_params.get("name")
        if state is None or name is None or file_type not in ("data", "analysis"):
            return Response(status_code=404)
        state.apply_action({"type": file_type, "name": name, "content": content})
        return Response()

    async def _send_download(self, request: Request) -> Response:
        state, name = self._tabs.get(request.path_params["session_id"]), request.path_params["name"]
        review = state.runnable_review if state else None
        results, extension = (
            state.results_task.result if state else None,
            name.removeprefix("report."),
        )
        try:
            if review is not None and name == "analysis.toml":
                content = review.analysis.to_toml().encode()
            elif results is not None and extension in REPORT_FORMATS:
                content = await asyncio.to_thread(results.encode_report, extension)
            else:
                return Response(status_code=404)
        except Exception as error:
            # The browser shows only that the download failed.
            assert state is not None
            state.show_error(to_diagnostic(error))
            return PlainTextResponse("The file could not be created.", status_code=500)
        headers = {
            "content-disposition": f'attachment; filename="{name}"',
            "cache-control": "no-store",
        }
        return Response(content, headers=headers, media_type="application/octet-stream")


def serve(listener: socket.socket, on_ready: Callable[[], None]) -> None:
    """Serve on a socket that is already listening, until the process is interrupted."""
    redirect_warnings()
    config = uvicorn.Config(
        RequestGuard(_Server().create_router()),
        log_level="warning",
        proxy_headers=False,
        server_header=False,
        # A laptop that sleeps would miss a ping, and lose its sessions.
        ws_ping_interval=None,
        timeout_graceful_shutdown=_SHUTDOWN_TIMEOUT_SECONDS,
    )
    on_ready()
    uvicorn.Server(config).run([listener])
