"""The command `python -m scripts.beyond`."""

from scripts.experiments.beyond import main

if __name__ == "__main__":
    main()
