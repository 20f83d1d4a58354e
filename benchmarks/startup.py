"""How long the help and the demo take, once the kernels are compiled."""

import tempfile

from benchmarks.measuring import command, median_seconds


def main() -> None:
    print(f"scalefuse --help: {median_seconds(lambda: command('--help')):.2f} s")
    with tempfile.TemporaryDirectory() as folder:
        command("demo", "--out", f"{folder}/compiling")
        print(f"scalefuse demo: {command('demo', '--out', f'{folder}/timed')}")


if __name__ == "__main__":
    main()
