site_name: jaxge
theme:
  name: material
  font: false
hooks: [docs/hooks.py]
exclude_docs: "*.py*"
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [unpack_typeddict]
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            heading_level: 3
            docstring_options:
              warn_missing_types: false
markdown_extensions: [admonition, pymdownx.superfences]
validation:
  anchors: warn
nav:
  - index.md
  - terms.md
  - For breeders: [tutorial.md, input-files.md, commands.md, which-method.md, decision.md, traits.md, knowledge.md, analysis.md, from-r.md, in-r.md]
  - For researchers: [start.md, methods.md, model.md, fit.md, training.md, scoring.md, embedding.md, studies.md, gradients.md, accelerators.md]
  - Evidence: [benchmark.md, reproduction.md]
  - For contributors: [CONTRIBUTING.md, architecture.md]
  - api.md
