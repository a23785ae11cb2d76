site_name: Shiftcast
strict: true
use_directory_urls: false  # so that the pages open from the disk
exclude_docs: "*.py"
theme:
  name: material
  font: false  # the pages fetch no font
  features: [content.code.copy, toc.integrate]  # no column at the right, so that tables have room
extra_css: [tables.css]
markdown_extensions: [tables, pymdownx.highlight, pymdownx.superfences]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            filters: ["!^_", "!^on_"]  # Lightning's hooks are no part of the manual
            heading_level: 3
            merge_init_into_class: true
            separate_signature: true
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            docstring_options: {warnings: false}
            docstring_section_style: list
            members_order: source
nav:
  - index.md
  - Using it: [your-data.md, python.md, formats.md, covariates.md, commands.md, dashboards.md, operation.md, serving.md, model-selection.md, adaptation.md, totals.md]
  - Evidence: [evaluation.md, benchmarks.md, shifts.md, results.md, performance.md]
  - Models: [hybrid.md, chronos.md, rdgcn.md, sirgcn.md, mip.md, deepgraphonet.md, autoode.md, baselines.md]
  - Inside: [scaling.md, own-model.md, extending.md, api.md]
