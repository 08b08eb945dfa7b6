site_name: jdenoise
site_description: Differentiable image denoising by nonlinear diffusion, in JAX
strict: true
use_directory_urls: false
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
exclude_docs: |
  *.py
  __pycache__/
not_in_nav: source/
hooks: [docs/hooks.py]
extra_css: [style.css]

theme:
  name: material
  font: false
  palette: { primary: blue grey, accent: indigo }
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]

markdown_extensions:
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.magiclink
  - pymdownx.superfences
  - tables
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/signatures.py]
            filters: ["!^_", "^__call__$"]
            heading_level: 3
            line_length: 80
            members_order: source
            docstring_section_style: list
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - tutorial.md
  - gallery.md
  - Guides:
      - choosing.md
      - denoising.md
      - files.md
      - noise.md
      - stacks.md
      - restoration.md
      - large-arrays.md
      - training.md
      - extending.md
  - Explanation:
      - model.md
      - functions.md
      - equations.md
      - multiscale.md
      - hybrid.md
      - architecture.md
  - Reference:
      - api.md
      - config.md
      - file-formats.md
      - formats.md
      - models.md
      - performance.md
      - paper.md
      - references.md
