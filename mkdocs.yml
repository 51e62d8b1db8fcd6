site_name: graal-jax
theme: readthedocs
strict: true
nav:
  - index.md
  - choosing.md
  - tolerances.md
  - differentiation.md
  - large.md
  - path.md
  - models.md
  - batching.md
  - accelerators.md
  - optax.md
  - long-runs.md
  - troubleshooting.md
  - migrating.md
  - command-line.md
  - traffic.md
  - accelerated.md
  - interior.md
  - primal-dual.md
  - paper.md
  - speed.md
  - api.md
  - architecture.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            separate_signature: true
