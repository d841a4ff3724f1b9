site_name: thiele
site_description: A compiler for life insurance contracts
site_dir: build/site
strict: true
exclude_docs: |
  /site/*.py
  __pycache__/

# The hooks make the README the home page, and build the menu from the pages that exist.
hooks:
  - docs/site/hooks.py

theme:
  name: material
  font: false # The site loads nothing from the network.
  icon:
    logo: material/file-document-outline
  palette:
    primary: blue grey
    accent: indigo
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
    - search.highlight

extra_css:
  - site/style.css

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

validation:
  absolute_links: warn
  anchors: warn
  unrecognized_links: warn
