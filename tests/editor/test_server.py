"""pygls' own client drives the real server over standard input and output."""

import asyncio
import sys
import tempfile
from pathlib import Path

from lsprotocol import types as lsp
from pygls.lsp.client import LanguageClient
from support import CASES, SPECS

PATH = SPECS / "term.contract"
TEXT = PATH.read_text()
DOCUMENT = lsp.TextDocumentIdentifier(PATH.as_uri())
WORKSPACE = lsp.WorkspaceClientCapabilities(
    inlay_hint=lsp.InlayHintWorkspaceClientCapabilities(refresh_support=True),
    did_change_watched_files=lsp.DidChangeWatchedFilesClientCapabilities(dynamic_registration=True),
)


class Editor:
    def __init__(self):
        self.client, self.published, self.text = LanguageClient("test", "1"), asyncio.Queue(), TEXT

        @self.client.feature(lsp.TEXT_DOCUMENT_PUBLISH_DIAGNOSTICS)
        def published(params):
            self.published.put_nowait(params)

        self.refreshes, self.registered = asyncio.Queue(), []
        self.document = DOCUMENT

        @self.client.feature(lsp.WORKSPACE_INLAY_HINT_REFRESH)
        def refresh(params):
            self.refreshes.put_nowait(params)

        @self.client.feature(lsp.CLIENT_REGISTER_CAPABILITY)
        def register(params):
            self.registered += [each.method for each in params.registrations]

    def open(self, path, text):
        self.client.text_document_did_open(
            lsp.DidOpenTextDocumentParams(lsp.TextDocumentItem(path.as_uri(), "contract", 1, text))
        )

    def type(self, text):
        self.text, document = text, lsp.VersionedTextDocumentIdentifier(2, self.document.uri)
        self.client.text_document_did_change(
            lsp.DidChangeTextDocumentParams(document, [lsp.TextDocumentContentChangeWholeDocument(text)])
        )

    def after(self, words):
        lines = self.text[: self.text.index(words) + len(words)].split("\n")
        return lsp.Position(len(lines) - 1, len(lines[-1].encode("utf-16-le")) // 2)

    async def hints(self):
        everything = lsp.Range(lsp.Position(0, 0), lsp.Position(999, 0))
        return [
            hint.label
            for hint in await self.client.text_document_inlay_hint_async(lsp.InlayHintParams(self.document, everything))
        ]

    async def diagnostics(self):
        await self.hints()  # which waits for the results
        told = [self.published.get_nowait() for _ in range(self.published.qsize())]
        return [params for params in told if params.uri == self.document.uri][-1].diagnostics

    async def hover(self, words):
        found = await self.client.text_document_hover_async(lsp.HoverParams(self.document, self.after(words)))
        return found and found.contents.value

    async def completions(self, words):
        return await self.client.text_document_completion_async(lsp.CompletionParams(self.document, self.after(words)))

    async def definition(self, words):
        return await self.client.text_document_definition_async(lsp.DefinitionParams(self.document, self.after(words)))

    async def format(self):
        options = lsp.FormattingOptions(2, True)
        return await self.client.text_document_formatting_async(lsp.DocumentFormattingParams(self.document, options))


def in_an_editor(session):
    async def run():
        editor = Editor()
        await editor.client.start_io(sys.executable, "-m", "thiele", "lsp")
        try:
            await editor.client.initialize_async(lsp.InitializeParams(lsp.ClientCapabilities(workspace=WORKSPACE)))
            editor.client.initialized(lsp.InitializedParams())
            editor.open(PATH, TEXT)
            await asyncio.wait_for(session(editor), 120)
        finally:
            await editor.client.shutdown_async(None)
            editor.client.exit(None)
            await editor.client.stop()

    return lambda: asyncio.run(run())


@in_an_editor
async def test_results_meanings_and_definitions(editor):
    assert list(await editor.diagnostics()) == []
    assert (await editor.hints())[:3] == ["P = 51.87", "= 4,543.04", "✓ 51.8700"]
    assert "Solved: **51.87**" in await editor.hover("regular: P")
    assert "let upkeep = 45" in await editor.hover("renewal:     upk")
    assert "gross premium policy value" in await editor.hover("show rese")
    assert await editor.hover("# Level cov") is None
    library = (SPECS / "shared/assurance_bases.contract").as_uri()
    for words, line in (("upkeep * inde", 3), ("basis: valu", 14), ('import "sha', 0)):
        found = await editor.definition(words)
        assert (found.uri, found.range.start.line) == (library, line)


@in_an_editor
async def test_faults_as_you_type(editor):
    editor.type(TEXT.replace("claim: sum_assured", 'claim: (if "😀" == "" then 0 else sum_asured)'))
    (found,) = await editor.diagnostics()
    assert (found.range.end, "did you mean `sum_assured`?" in found.message) == (editor.after("sum_asured"), True)
    editor.type(TEXT.replace("P = 51.87", "P = 52.00") + "let spare = 1\n")
    assert [found.severity for found in await editor.diagnostics()] == [1, 2]
    assert "✗ 51.8700" in await editor.hints()
    editor.type(TEXT)
    editor.open(SPECS / "shared/assurance_bases.contract", "basis {")
    (found,) = await editor.diagnostics()
    assert found.range.end == editor.after('bases.contract"')


@in_an_editor
async def test_completion_and_formatting(editor):
    editor.type(TEXT.replace("P monthly in advance", "P monthly in ad") + "basis own {\n  mortality: ")
    items = {item.label: item for item in await editor.completions("P monthly in ad")}
    assert items["monthly in advance"].text_edit.range.start == editor.after("regular: P ")
    assert {"sum_assured", "indexed", "on death immediately"} <= items.keys()
    assert (await editor.completions("own {\n  mortality: "))[0].label == "am92"
    assert list(await editor.format()) == []
    editor.type(TEXT.replace("life x", "life    x").replace("\n", "\r\n"))
    assert [edit.new_text for edit in await editor.format()] == [TEXT]


@in_an_editor
async def test_no_half_typed_file_stops_it(editor):
    for length in range(1, len(TEXT), 23):
        editor.type(TEXT[:length])
        await editor.completions(editor.text)
        await editor.definition(editor.text)
        await editor.format()
        if length % 5 == 0:
            await editor.hover(editor.text)
    editor.type(TEXT)
    assert list(await editor.diagnostics()) == []


@in_an_editor
async def test_completion_follows_the_words_before_it(editor):
    for typed, first in (
        ("1 yearly in ", "yearly in advance"),
        ("1 on death at e", "on death at end of year"),
        ("1 yearly in advance ", "in years"),
        ("reserve(max(1, 2), ", "state:"),
        ("x.", "age"),
    ):
        editor.type(f"{TEXT}charges {{\n  fee: {typed}")
        assert (await editor.completions(f"fee: {typed}"))[0].label == first


@in_an_editor
async def test_a_path_that_needs_quoting(editor):
    editor.open(path := SPECS / "prévoyance 2026+.contract", "let a = 1 +")
    while (told := await editor.published.get()).uri != path.as_uri():
        pass
    assert "a value is missing" in told.diagnostics[0].message


@in_an_editor
async def test_hints_follow_an_import_that_changes_on_disk_or_in_the_editor(editor):
    with tempfile.TemporaryDirectory() as folder:
        (library := Path(folder, "library.contract")).write_text("let a = 1")
        editor.type(f'import "{library.as_posix()}"\nshow a')
        assert (await editor.hints(), editor.registered) == (["= 1"], [lsp.WORKSPACE_DID_CHANGE_WATCHED_FILES])
        library.write_text("let a = 2")
        change = lsp.FileEvent(library.as_uri(), lsp.FileChangeType.Changed)
        editor.client.workspace_did_change_watched_files(lsp.DidChangeWatchedFilesParams([change]))
        await editor.refreshes.get()
        assert await editor.hints() == ["= 2"]
        editor.open(library, "let a = 3")
        await editor.refreshes.get()
        assert await editor.hints() == ["= 3"]


@in_an_editor
async def test_a_book(editor):
    path = CASES / "books/year_end.book"
    editor.document = lsp.TextDocumentIdentifier(path.as_uri())
    editor.text = text = path.read_text()
    editor.open(path, text)
    assert list(await editor.diagnostics()) == []
    assert (await editor.hints())[:2] == ["= 10,577,348.26", "✓ 134.00"]
    assert "10,510,954.23" in await editor.hover("expect epv_lo")
    assert (await editor.definition('from "pens')).uri == (CASES / "books/pensions.contract").as_uri()
    face = await editor.definition("  fac")
    assert (face.uri, face.range.start.line) == ((CASES / "books/savings.contract").as_uri(), 5)
    symbols = await editor.client.text_document_document_symbol_async(lsp.DocumentSymbolParams(editor.document))
    assert [symbol.name for symbol in symbols] == ["protection", "pensions", "savings", "floored"]
    for words, wanted in (("skip where ", "spouse_dob"), ("expect savings.", "epv_maturity"), ('"UL2" {\n  ', "face")):
        assert wanted in [item.label for item in await editor.completions(words)]

    editor.type(text.replace("birth_date: dob", "birth_date: dobb"))
    (found,) = await editor.diagnostics()
    assert (found.range.end, "did you mean `dob`?" in found.message) == (editor.after("dobb"), True)
    editor.type(text.replace(' or plan == "UL2"', ""))
    found = (await editor.diagnostics())[0]
    assert (found.range.end, "meets no product" in found.message) == (editor.after('"day first"'), True)
    for length in range(1, len(text), 97):
        editor.type(text[:length])
        await editor.completions(editor.text)
        await editor.definition(editor.text)
