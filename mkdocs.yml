site_name: graal-jax
theme: readthedocs
strict: true
nav:
  - Solve:
      - index.md
      - choosing.md
      - batching.md
      - optax.md
      - differentiation.md
      - models.md
      - control.md
      - cones.md
  - Scale up:
      - large.md
      - long-runs.md
      - accelerators.md
  - Use what you have:
      - path.md
      - traffic.md
      - command-line.md
      - migrating.md
  - Understand a result:
      - tolerances.md
      - troubleshooting.md
  - Solvers:
      - agraal.md
      - accelerated.md
      - interior.md
      - primal-dual.md
  - Reference:
      - api.md
      - benchmarks.md
      - paper.md
      - architecture.md
