site_name: jaxsqp
theme:
  name: readthedocs
  highlightjs: false
extra_css: [style.css]
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            separate_signature: true
            show_source: false
            show_bases: false
            show_root_toc_entry: false
            docstring_section_style: list
nav:
  - index.md
  - Learn: [tutorial.md, choosing.md, fitting.md, control.md, scipy.md, troubleshooting.md, batches.md]
  - Reference: [interface.md, statuses.md, derivatives.md, api.md]
  - Inside: [driver.md, method.md, interior.md, limited-memory.md, benchmarks.md, code.md]
