site_name: hippo-torch
site_description: HiPPO-LegS memory for PyTorch
site_dir: build/site
strict: true
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/
watch: [README.md, CONTRIBUTING.md, hippo_torch]
extra_css: [site.css]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]

markdown_extensions:
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.betterem
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_bases: false
            show_source: false
            separate_signature: true
            merge_init_into_class: true
            inherited_members: true
            members_order: source
            filters: ["!^_"]
            line_length: 80
            docstring_section_style: list
            docstring_options: { warnings: false, ignore_init_summary: true }

nav:
  - Overview: index.md
  - Tutorial: tutorial.md
  - The mixer:
      - The layer: mixer.md
      - In existing models: models.md
      - Training and results: training.md
      - On a GPU: mixer-gpu.md
  - The memory:
      - Using LegS: usage.md
      - Methods and orders: methods.md
      - Windows and fading memory: windows.md
      - The block and the RNN: layers.md
      - Gaps in one channel: gaps.md
      - Your own recording: recordings.md
  - Running it:
      - Training tools: tools.md
      - Compile and export: export.md
      - GPUs: gpu.md
      - CPU performance: performance.md
      - Start-up: startup.md
      - Moving from other code: migration.md
  - Reference:
      - API: api.md
      - Changelog: changelog.md
      - Architecture: architecture.md
      - Contributing: contributing.md
