site_name: torch_vr
theme:
  name: readthedocs
extra_css: [style.css]
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/
nav:
  - index.md
  - tutorial.md
  - gallery.md
  - Optimizers:
      - whitened-adam.md
      - swap-in.md
      - choosing.md
      - preconditioning.md
      - training.md
      - table.md
      - distributed.md
      - comparison.md
      - gradient-methods.md
      - prox.md
      - mirror-descent.md
  - Solvers:
      - linear.md
      - kaczmarz.md
      - power-method.md
      - svd.md
      - games.md
      - maxcut.md
  - Benchmarks:
      - benchmarks/index.md
      - benchmarks/real.md
      - benchmarks/untuned.md
      - benchmarks/reduction.md
      - benchmarks/convex.md
      - benchmarks/optimizers.md
      - benchmarks/demo.md
      - benchmarks/steps.md
      - benchmarks/linear.md
      - benchmarks/linalg.md
      - benchmarks/svd.md
      - benchmarks/games.md
      - benchmarks/maxcut.md
  - Reference:
      - api.md
      - compatibility.md
      - architecture.md
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            inherited_members: true
            merge_init_into_class: true
            docstring_options:
              warn_unknown_params: false
