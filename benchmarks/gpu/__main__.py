"""What XLA would launch on a GPU for each hot program. Run with `python -m benchmarks.gpu [PROGRAM...] [--cards ...]`.

These are counts from the compiler, and no time was measured. The least time is that of the launches, at 3 microseconds
each, or of the bytes at the card's bandwidth, whichever is longer. A loop that only the device can count runs once.
"""

import argparse
import importlib.util
import json
import os

os.environ["JAX_PLATFORMS"] = "cpu"  # the plugin is then loaded, but looks for no driver

from benchmarks.gpu import cards, counting
from benchmarks.gpu.programs import PROGRAMS

LAUNCH_SECONDS = 3e-6


def measured(name, card):
    """The program's counts, with those of its dearest loop's body as "step ..."."""
    with cards.as_if_on(card):
        launch = PROGRAMS[name](card)
        executable = cards.compiled(launch.function, launch.arguments, launch.shardings(card))
    program, memory = counting.Program(executable.as_text()), executable.memory_analysis()
    total = program.counts()
    bodies = [(trips, program.counts(body)) for trips, body in program.loops() if trips]
    step = max(bodies, key=lambda loop: loop[0] * loop[1]["bytes"])[1]
    peak = memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes
    return {
        "items": launch.items,
        **{key: total[key] for key in ("kernels", "bytes", "host", "between", "tf32")},
        "step kernels": step["kernels"],
        "step bytes each": step["bytes"] / launch.items,
        "peak": peak - memory.alias_size_in_bytes,
        "predicted": launch.floats and 4 * launch.floats,
        "least seconds": max(total["kernels"] * LAUNCH_SECONDS, total["bytes"] / card.bandwidth),
    }


def as_row(name, card, found):
    cells = [
        name,
        card.name,
        *(f"{found[key]:,.0f}" for key in ("items", "kernels", "step kernels", "step bytes each", "host", "tf32")),
        *(f"{found[key] / 1e6:,.0f}" if found[key] else "" for key in ("bytes", "between", "peak", "predicted")),
        f"{1000 * found['least seconds']:.1f}",
    ]
    return f"| {' | '.join(cells)} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("programs", nargs="*", default=list(PROGRAMS))
    parser.add_argument("--cards", nargs="*", default=list(cards.CARDS))
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    if not cards.can_compile():
        raise SystemExit(cards.ABSENT)
    titles = ["Program", "Card", "Batch", "Kernels", "A step", "Bytes an item and step", "Host trips", "TF32"]
    titles += ["MB moved", "MB between cards", "MB at peak", "MB predicted", "Least ms"]
    if not options.json:
        print(f"| {' | '.join(titles)} |\n{'|---' * len(titles)}|")
    for card in map(cards.CARDS.get, options.cards):
        for name in options.programs:
            if "pypomp" in name and not importlib.util.find_spec("pypomp"):
                print(f"{name} is skipped, since pypomp is not installed.")
                continue
            found = measured(name, card)
            print(json.dumps(found) if options.json else as_row(name, card, found), flush=True)


if __name__ == "__main__":
    main()
