"""`python -m aoi_training` is the same as the `aoi-gym` command."""

from aoi_training.cli import main

if __name__ == "__main__":
    main()
