"""Which function answers which address, and how its result or its error becomes a reply."""

import asyncio
import contextlib
import importlib.util
import logging
import threading
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Self

import msgspec
from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import FileResponse, HTMLResponse, JSONResponse, Response
from starlette.routing import Route

from edges_archive._web import calibrations, console, front, night, night_data, run
from edges_archive._web.guards import Guards
from edges_archive._web.pages import Page, render
from edges_archive._web.query_pool import QueryPool
from edges_archive._web.viewer import BadRequestError, RecentResults, Viewer
from edges_archive.catalog import Catalog
from edges_archive.release._report import TEMPLATES
from edges_archive.store import Store
from edges_archive.store._support import ArchiveError, DamageError, SelectionError, one_line

_THREADS = 4
_MOST_WAITING = 200
_RESULT_TYPES = {
    "json": "application/json",
    "csv": "text/csv; charset=utf-8",
    "parquet": "application/vnd.apache.parquet",
}

_log = logging.getLogger("edges_archive")


class Website:
    """All the pages of one archive. Leaving the ``with`` block stops its workers."""

    def __init__(self, path: Path, as_of: int | None, host: str) -> None:
        self._path = path
        self._as_of = as_of
        self._recent = RecentResults()
        self._queries = QueryPool(path, as_of)
        # Each thread has a store of its own, which no other thread moves on to a new commit.
        self._threads = ThreadPoolExecutor(_THREADS)
        self._own = threading.local()
        self._n_waiting = 0
        self._static = _static_files()
        answers: dict[str, Callable[..., object]] = {
            "/": front.page,
            "/nights": night.latest,
            "/nights/{date}": night.page,
            "/api/nights/{date}": night_data.data,
            "/runs": run.list_page,
            "/runs/{name}": run.page,
            "/compare": run.comparison,
            "/api/figures/{figure}": run.figure_data,
            "/calibrations": calibrations.page,
            "/downloads/{path:path}": front.download,
        }
        routes = [Route(address, self._endpoint(answer)) for address, answer in answers.items()]
        routes += [
            Route("/sql", self._sql_page),
            Route("/api/sql", self._sql_result),
            Route("/static/{name}", self._static_file),
        ]
        handled = (HTTPException, BadRequestError, ArchiveError, OSError, Exception)
        starlette = Starlette(routes=routes, exception_handlers=dict.fromkeys(handled, _error))
        self.application = Guards(starlette, host)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._queries.close()
        self._threads.shutdown(wait=False, cancel_futures=True)

    def _endpoint(self, answer: Callable[..., object]) -> Callable[[Request], Awaitable[Response]]:
        async def endpoint(request: Request) -> Response:
            return await self._in_thread(
                request, lambda viewer: answer(viewer, **request.path_params)
            )

        return endpoint

    async def _in_thread(self, request: Request, answer: Callable[[Viewer], object]) -> Response:
        def work() -> Response:
            store, catalog = self._latest()
            given = {name: request.query_params.getlist(name) for name in request.query_params}
            viewer = Viewer(store, catalog, self._path, self._recent, given)
            with contextlib.closing(viewer):
                return _reply(answer(viewer), self._path)

        if self._n_waiting >= _MOST_WAITING:
            raise BadRequestError("too many requests are waiting; try again soon", 503)
        self._n_waiting += 1
        try:
            return await asyncio.get_running_loop().run_in_executor(self._threads, work)
        finally:
            self._n_waiting -= 1

    def _latest(self) -> tuple[Store, Catalog]:
        """Return this thread's store, and its catalog, which remembers the files it has checked."""
        if not hasattr(self._own, "store"):
            self._own.store = Store(self._path, as_of=self._as_of)
            self._own.catalog = None
        store, catalog = self._own.store, self._own.catalog
        state = store.state()
        if catalog is None or (catalog.state, catalog.head_sha256) != (state, state.head_sha256):
            self._own.catalog = Catalog(store.root, state)
        return store, self._own.catalog

    async def _sql_page(self, request: Request) -> Response:
        query = request.query_params.get("q", "")
        result: bytes | BadRequestError | None = None
        if query.strip():
            try:
                result = await self._queries.run(
                    query, "page", request.is_disconnected, console.PAGE_ROWS + 1
                )
            except BadRequestError as error:
                result = error
        return await self._in_thread(request, lambda viewer: console.page(viewer, query, result))

    async def _sql_result(self, request: Request) -> Response:
        form = request.query_params.get("format", "json")
        if form not in ("json", "csv", "parquet"):
            raise BadRequestError(f"format is json, csv or parquet, not {form!r}")
        query = request.query_params.get("q", "")
        content = await self._queries.run(query, form, request.is_disconnected)  # type: ignore[arg-type]
        headers = {}
        if form != "json":
            headers["Content-Disposition"] = f'attachment; filename="result.{form}"'
        return Response(content, headers=headers, media_type=_RESULT_TYPES[form])

    async def _static_file(self, request: Request) -> Response:
        path = self._static.get(request.path_params["name"])
        if path is None:
            raise HTTPException(404)
        kind = "text/css" if path.suffix == ".css" else "text/javascript"
        return FileResponse(path, media_type=kind, headers={"Cache-Control": "max-age=3600"})


def _static_files() -> dict[str, Path]:
    """Return our scripts and styles, and Plotly's script from its installed package."""
    plotly = importlib.util.find_spec("plotly")
    assert plotly is not None
    assert plotly.origin is not None
    paths = [
        *Path(__file__).with_name("static").glob("*.*s"),
        TEMPLATES / "report.css",
        Path(plotly.origin).parent / "package_data" / "plotly.min.js",
    ]
    return {path.name: path for path in paths}


def _reply(result: object, archive_path: Path) -> Response:
    if isinstance(result, Response):
        return result
    if isinstance(result, Page):
        return HTMLResponse(render(result, archive_path.resolve().name), result.status)
    return Response(msgspec.json.encode(result), media_type="application/json")


def _error(request: Request, error: Exception) -> Response:
    message = one_line(error)
    if isinstance(error, HTTPException):
        status = error.status_code
        message = "there is no such page" if status == 404 else "these pages can only be read"
    elif isinstance(error, BadRequestError):
        status = error.status
    elif isinstance(error, SelectionError):
        status = 404
    elif isinstance(error, DamageError | OSError):
        status = 409
    elif isinstance(error, ArchiveError):
        status = 400
    else:
        status = 500
        message = f"a bug in edges-archive ({type(error).__name__}: {message})"
        _log.error("%s: %s", request.url.path, message)
    message = message.encode(errors="replace").decode()
    headers = {"Retry-After": "5"} if status == 503 else None
    if request.url.path.startswith("/api/"):
        return JSONResponse({"error": message}, status, headers)
    page = Page("error", "That cannot be shown", {"message": message})
    return HTMLResponse(render(page, ""), status, headers)
