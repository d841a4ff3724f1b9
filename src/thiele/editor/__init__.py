"""This package is the language server that editors run as `thiele lsp`."""
