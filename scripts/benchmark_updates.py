"""The command `python -m scripts.benchmark_updates`."""

from scripts.benchmarks.updates import main

if __name__ == "__main__":
    main()
