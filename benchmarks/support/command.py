"""The command line of a benchmark made of parts, each of which says whether its bars hold."""

import argparse
from collections.abc import Callable


def run_parts(parts: dict[str, Callable[..., bool]], description: str) -> None:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(parts)}; all by default")
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--workers", type=int)
    args = parser.parse_args()
    if unknown := set(args.parts) - set(parts):
        parser.error(f"unknown part {unknown.pop()}")
    missed = [name for name in args.parts or parts if not parts[name](seeds=args.seeds, workers=args.workers)]
    print(f"\nBars missed: {', '.join(missed) or 'none'}")
    raise SystemExit(bool(missed))
