"""This module speaks the Language Server Protocol. Valuing runs in a thread, so that typing never waits for it."""

import asyncio
import os
import re
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import TypeVar

from lsprotocol import types as lsp
from pygls.lsp.server import LanguageServer
from pygls.uris import from_fs_path, to_fs_path

from thiele import limits
from thiele.check.loader import beside
from thiele.editor.analysis import Analysis, Buffers, compiled, valued
from thiele.editor.completion import offers
from thiele.editor.outline import Outline
from thiele.errors import Diagnostic, Source, Span, ThieleError
from thiele.syntax import nodes as n
from thiele.syntax.formatter import formatted
from thiele.version import __version__

Done = TypeVar("Done")

_PAUSE = 0.1  # seconds after a keystroke before the work starts
_PATIENCE = 1.5  # seconds to wait for the results before telling the faults known so far
_SEVERITIES = {"warning": lsp.DiagnosticSeverity.Warning, "note": lsp.DiagnosticSeverity.Information}
_KINDS = {"keyword": "Keyword", "timing": "Keyword", "function": "Function", "table": "Struct", "basis": "Module"}
_KINDS |= {"product": "Class", "column": "Field", "scenarios": "Struct"}

server = LanguageServer("thiele", __version__, text_document_sync_kind=lsp.TextDocumentSyncKind.Full)
_worker = ThreadPoolExecutor(1)


@dataclass
class _Version:
    """A version is the text of an open document at one moment, with the task that analyses it."""

    source: Source
    loader: Buffers
    analysis: "asyncio.Task[Analysis]"

    @cached_property
    def outline(self) -> Outline:
        with limits.guarded():
            return Outline(self.source, self.loader)


_open: dict[str, _Version] = {}


def _path(uri: str) -> Path:
    return Path(to_fs_path(uri) or uri)


def _uri(source: Source) -> str:
    known = (uri for uri, version in _open.items() if version.source.name == source.name)
    return next(known, None) or from_fs_path(str(Path(source.name).absolute())) or source.name


def _position(source: Source, offset: int) -> lsp.Position:
    place = Span(source, offset, offset)
    before = source.lines[place.line - 1][: place.column - 1]
    return lsp.Position(place.line - 1, server.workspace.position_codec.client_num_units(before))


def _range(span: Span) -> lsp.Range:
    return lsp.Range(_position(span.source, span.start), _position(span.source, span.end))


def _offset(source: Source, position: lsp.Position) -> int:
    if position.line >= len(source.lines):
        return len(source.text)
    line, units, column = source.lines[position.line], position.character, 0
    while column < len(line) and units > 0:
        units -= server.workspace.position_codec.client_num_units(line[column])
        column += 1
    return source.line_starts[position.line] + column


async def _in_worker(work: Callable[[], Done]) -> Done:
    return await asyncio.get_running_loop().run_in_executor(_worker, work)


def _line_that_leads_to(outline: Outline, place: Span | None) -> Span:
    """A fault that has no place in any spec is, in a book, one of its policy file."""
    nodes = [node for node in outline.references if isinstance(node, n.Policies) == (place is None)]
    direct = [node for node in nodes if place and _file_named(node.path) == place.source.name]
    if not nodes:
        return Span(outline.source, 0, 0)
    node = (direct or nodes)[0]
    return node.path.span if isinstance(node, n.Product) else node.span


def _file_named(path: n.Text) -> str | None:
    return None if "\0" in path.value else str(beside(path))


def _diagnostic(version: _Version, found: Diagnostic) -> lsp.Diagnostic:
    """A fault in another file is shown at the line that names that file, with a link to its own place."""
    span, links, message = found.span, list(found.links), found.message
    if span is None or span.source.name != version.source.name:
        if span:
            links[:0], message = [(span, found.message)], f"{span}: {message}"
        elif found.place and version.outline.is_book:
            message = f"{found.place}: {message}"
        span = _line_that_leads_to(version.outline, span)
    return lsp.Diagnostic(
        _range(span),
        f"{message}\n{found.remedy}".strip(),
        _SEVERITIES.get(found.severity, lsp.DiagnosticSeverity.Error),
        source="thiele",
        related_information=[
            lsp.DiagnosticRelatedInformation(lsp.Location(_uri(s.source), _range(s)), note) for s, note in links
        ],
    )


async def _analyse(uri: str, source: Source, loader: Buffers) -> Analysis:
    def publish(analysis: Analysis) -> Analysis:
        found = [_diagnostic(_open[uri], each) for each in analysis.found]
        server.text_document_publish_diagnostics(lsp.PublishDiagnosticsParams(uri, found))
        return analysis

    await asyncio.sleep(_PAUSE)
    checked = await _in_worker(partial(compiled, source, loader))
    results = asyncio.ensure_future(_in_worker(partial(valued, checked)))
    if not (await asyncio.wait([results], timeout=_PATIENCE))[0]:
        publish(checked)
    return publish(await results)


def _refresh(uri: str | None) -> None:
    """Analyse that document again, and every open one that reads other files, since it may read the changed one."""
    documents = server.workspace.text_documents.values()  # The keys are unquoted, unlike the URIs in requests.
    texts = {each.uri: re.sub(r"\r\n?", "\n", each.source).replace("\ufeff", " ") for each in documents}
    loader = Buffers({_path(each): text for each, text in texts.items()})
    are_others_stale = False
    for each, text in texts.items():
        if each == uri or re.search(r"^\s*(import|table|product|policies)\b", text, re.MULTILINE):
            if each in _open:
                _open[each].analysis.cancel()
            source = Source(str(_path(each)), text)
            _open[each] = _Version(source, loader, asyncio.ensure_future(_analyse(each, source, loader)))
            are_others_stale |= each != uri
    if are_others_stale:
        _ask_for_fresh_hints()


def _ask_for_fresh_hints() -> None:
    """Have the editor fetch hints again, which by itself it does only for the document being edited."""
    workspace = server.client_capabilities.workspace
    if workspace and workspace.inlay_hint and workspace.inlay_hint.refresh_support:
        server.workspace_inlay_hint_refresh(None)


async def _latest(uri: str) -> Analysis:
    """Wait for the document's analysis. If the document changes meanwhile, wait for that of the new version."""
    while uri in _open:
        await asyncio.wait([task := _open[uri].analysis])
        if uri in _open and task is _open[uri].analysis:
            return task.result()
    return Analysis()


@server.feature(lsp.INITIALIZED)
def initialized(_: lsp.InitializedParams) -> None:
    """Ask to hear of changes on disk, since an import or a table may be changed by git or by a spreadsheet."""
    workspace = server.client_capabilities.workspace
    if workspace and workspace.did_change_watched_files and workspace.did_change_watched_files.dynamic_registration:
        options = lsp.DidChangeWatchedFilesRegistrationOptions([lsp.FileSystemWatcher("**/*")])
        watching = lsp.Registration("thiele-files", lsp.WORKSPACE_DID_CHANGE_WATCHED_FILES, options)
        server.client_register_capability(lsp.RegistrationParams([watching]))


@server.feature(lsp.WORKSPACE_DID_CHANGE_WATCHED_FILES)
def changed_on_disk(params: lsp.DidChangeWatchedFilesParams) -> None:
    changed_paths = {os.path.realpath(_path(change.uri)) for change in params.changes}
    if any(version.loader.has_read(changed_paths) for version in _open.values()):
        _refresh(None)


@server.feature(lsp.TEXT_DOCUMENT_DID_OPEN)
def opened(params: lsp.DidOpenTextDocumentParams) -> None:
    _refresh(params.text_document.uri)


@server.feature(lsp.TEXT_DOCUMENT_DID_CHANGE)
def changed(params: lsp.DidChangeTextDocumentParams) -> None:
    _refresh(params.text_document.uri)


@server.feature(lsp.TEXT_DOCUMENT_DID_SAVE)
def saved(params: lsp.DidSaveTextDocumentParams) -> None:
    _refresh(params.text_document.uri)


@server.feature(lsp.TEXT_DOCUMENT_DID_CLOSE)
def closed(params: lsp.DidCloseTextDocumentParams) -> None:
    if version := _open.pop(uri := params.text_document.uri, None):
        version.analysis.cancel()
    server.text_document_publish_diagnostics(lsp.PublishDiagnosticsParams(uri, []))
    _refresh(uri)


@server.feature(lsp.TEXT_DOCUMENT_COMPLETION, lsp.CompletionOptions(trigger_characters=[".", "("]))
def complete(params: lsp.CompletionParams) -> list[lsp.CompletionItem]:
    if (version := _open.get(params.text_document.uri)) is None:
        return []
    offset = _offset(version.source, params.position)
    return [
        lsp.CompletionItem(
            offer.text,
            kind=lsp.CompletionItemKind[_KINDS.get(offer.kind, "Variable")],
            detail=offer.meaning or offer.kind,
            sort_text=f"{rank:05}",
            text_edit=lsp.TextEdit(_range(Span(version.source, offset - offer.typed, offset)), offer.text),
        )
        for rank, offer in enumerate(offers(version.outline, offset))
    ]


@server.feature(lsp.TEXT_DOCUMENT_HOVER)
async def hover(params: lsp.HoverParams) -> lsp.Hover | None:
    version = _open.get(uri := params.text_document.uri)
    if version is None or (word := version.outline.word_at(_offset(version.source, params.position))) is None:
        return None
    analysis, symbol = await _latest(uri), version.outline.meant_by(word)
    text = await _in_worker(lambda: analysis.describe(symbol) if symbol else analysis.describe_built_in(word.text))
    return lsp.Hover(lsp.MarkupContent(lsp.MarkupKind.Markdown, text), _range(word)) if text else None


@server.feature(lsp.TEXT_DOCUMENT_DEFINITION)
def definition(params: lsp.DefinitionParams) -> lsp.Location | None:
    if (version := _open.get(params.text_document.uri)) is None:
        return None
    offset = _offset(version.source, params.position)
    for node in version.outline.references:
        if node.span.start <= offset <= node.path.span.end and (name := _file_named(node.path)):
            file = Source(name, "")
            return lsp.Location(_uri(file), _range(Span(file, 0, 0)))
    symbol = version.outline.meant_by(word) if (word := version.outline.word_at(offset)) else None
    return lsp.Location(_uri(symbol.place.source), _range(symbol.place)) if symbol else None


@server.feature(lsp.TEXT_DOCUMENT_DOCUMENT_SYMBOL)
def symbols(params: lsp.DocumentSymbolParams) -> list[lsp.DocumentSymbol]:
    if (version := _open.get(params.text_document.uri)) is None:
        return []
    return [
        lsp.DocumentSymbol(
            name=symbol.name,
            kind=lsp.SymbolKind[_KINDS.get(symbol.kind, "Variable")],
            range=_range(symbol.whole),
            selection_range=_range(symbol.place),
            detail=symbol.kind,
        )
        for symbol in version.outline.symbols
        if symbol.place.source.name == version.source.name
    ]


@server.feature(lsp.TEXT_DOCUMENT_INLAY_HINT)
async def hints(params: lsp.InlayHintParams) -> list[lsp.InlayHint]:
    analysis, lines = await _latest(params.text_document.uri), range(params.range.start.line, params.range.end.line + 1)
    found = [lsp.InlayHint(_range(span).end, text, padding_left=True) for span, text in analysis.hints]
    return [hint for hint in found if hint.position.line in lines]


@server.feature(lsp.TEXT_DOCUMENT_FORMATTING)
def formatting(params: lsp.DocumentFormattingParams) -> list[lsp.TextEdit]:
    if (version := _open.get(params.text_document.uri)) is None:
        return []
    try:
        with limits.guarded():
            text = formatted(source := version.source)
    except ThieleError:
        return []
    return [] if text == source.text else [lsp.TextEdit(_range(Span(source, 0, len(source.text))), text)]
