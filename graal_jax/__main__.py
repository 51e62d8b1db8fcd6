"""`python -m graal_jax`."""

from graal_jax._cli.main import run

if __name__ == "__main__":
    run()
