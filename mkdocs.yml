site_name: torch_vr
theme:
  name: readthedocs
exclude_docs: results/
nav:
  - index.md
  - Optimizers:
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
      - games.md
      - maxcut.md
  - Benchmarks:
      - benchmarks/untuned.md
      - benchmarks/optimizers.md
      - benchmarks/deep.md
      - benchmarks/demo.md
      - benchmarks/steps.md
      - benchmarks/linear.md
      - benchmarks/linalg.md
      - benchmarks/games.md
      - benchmarks/maxcut.md
  - api.md
  - architecture.md
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - pymdownx.superfences
  - pymdownx.snippets:
      base_path: [docs/results, examples]
      check_paths: true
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
