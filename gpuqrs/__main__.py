"""Run the `gpuqrs` command as `python -m gpuqrs`."""

from gpuqrs.cli import main

if __name__ == "__main__":
    main()
