"""``python -m scalefuse``."""

from scalefuse.cli.main import main

if __name__ == "__main__":
    main()
